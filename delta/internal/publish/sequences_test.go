package publish_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

var modelPaths = []string{"a", "b", "dir/a", "dir/b", "dir/sub/c"}

// model runs random jobs on a deltapack mirror, and knows what each version must hold.
type model struct {
	*site
	staging *site
	random  *rand.Rand
	// contents are few, so that they leave the mirror and come back.
	contents []string
	// versions has the content of each by its path, and offered the names of those on the mirror.
	versions map[string]map[string]string
	offered  []string
}

func pick[T any](m *model, choices []T) T { return choices[m.random.IntN(len(choices))] }

// edited writes a tree that differs a little from the current version.
func (m *model) edited(s *site) map[string]string {
	files := maps.Collect(maps.All(m.versions[fmt.Sprint(m.version)]))
	files[pick(m, modelPaths)] = pick(m, m.contents)
	for _, name := range modelPaths {
		if content, has := files[name]; has {
			s.write(name, content)
		} else {
			testenv.Check(m, os.RemoveAll(s.path(name)))
		}
	}
	return files
}

// nextJob returns the name and the options of one, and the version that it makes.
func (m *model) nextJob() (name string, job []change, files map[string]string) {
	files, path := maps.Clone(m.versions[fmt.Sprint(m.version)]), pick(m, modelPaths)
	switch kind := m.random.IntN(11); {
	case m.version == 0 || kind < 3:
		return "tree", nil, m.edited(m.site)
	case kind < 5:
		files = m.edited(m.staging)
		m.staging.publish(accept(delta.RiskShrink))
		return "promote", []change{source(m.staging.mirror)}, files
	case kind < 7:
		old := pick(m, m.offered)
		return "roll back to " + old, []change{source(m.mirror), func(o *delta.PublishOptions) { o.FromVersion = old }}, m.versions[old]
	case kind == 7:
		return "widen", []change{source(m.wideArchive()), into("wide")}, files
	case kind == 8 && files[path] != "":
		delete(files, path)
		return "remove " + path, []change{remove(path)}, files
	}
	files[path] = pick(m, m.contents)
	m.staging.write("../single", files[path])
	return "into " + path, []change{source(m.staging.path("../single")), into(path)}, files
}

func (m *model) step() {
	name, job, files := m.nextJob()
	purges, ending := m.random.IntN(5) == 0, m.random.IntN(6)
	if job = append(job, accept(delta.RiskShrink), keep(1+m.random.IntN(6))); purges {
		job = append(job, purge)
	}
	m.Logf("version %d: %s, purge %v, ending %d", m.version+1, name, purges, ending)
	before := m.TempDir()
	interrupted := ending == 0 && m.version > 0
	if interrupted {
		testenv.Run(m, "cp", "-aT", m.mirror, before)
	}
	if m.publish(job...); interrupted { // The new files stay, under the old index.
		testenv.Run(m, "cp", "-aT", before, m.mirror)
		m.version--
		return
	}
	m.versions[fmt.Sprint(m.version)] = files
	if ending == 1 && !strings.HasPrefix(name, "roll back") { // Its source may have gone.
		m.version--
		m.publish(job...)
	}
	for _, content := range m.contents {
		if purges && !slices.Contains(slices.Collect(maps.Values(files)), content) && m.holds(content[:32]) {
			m.Fatal("purged content is still on the mirror")
		}
	}
}

func (m *model) expect(syncer *delta.Syncer, version string) {
	lease, err := syncer.Fetch(m.Context(), version, delta.FetchOptions{Lazy: true})
	testenv.Check(m, err)
	defer lease.Close()
	for _, name := range modelPaths {
		var got []byte
		node, err := snapshot.Resolve(lease.Snapshot(), name)
		if err == nil {
			file, errOpen := snapshot.Open(lease.Snapshot(), node)
			testenv.Check(m, errOpen)
			got, err = io.ReadAll(file)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) || string(got) != m.versions[version][name] {
			m.Fatalf("%s of version %s has %d bytes, want %d: %v", name, version, len(got), len(m.versions[version][name]), err)
		}
	}
}

// check has a new client read every version that the mirror offers.
func (m *model) check() {
	syncer := m.client()
	defer syncer.Close()
	report, err := syncer.VerifyMirror(m.Context(), false)
	if err != nil || len(report.Damaged) > 0 {
		m.Fatalf("the mirror is damaged: %+v, %v", report.Damaged, err)
	}
	offered, err := syncer.Offered(m.Context())
	testenv.Check(m, err)
	m.offered = nil
	for _, v := range offered {
		m.offered = append(m.offered, v.Version)
		m.expect(syncer, v.Version)
	}
}

func TestAnySequenceOfJobsLeavesEveryOfferedVersionWhole(t *testing.T) {
	t.Parallel()
	seeds := uint64(2)
	if os.Getenv("DELTAFS_TEST_LONG") != "" {
		seeds = 20
	}
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			m := &model{site: newSite(t, delta.Deltapack), staging: newSite(t, delta.Deltapack), random: rand.New(rand.NewPCG(seed, 0)), versions: map[string]map[string]string{}}
			for range 8 {
				m.contents = append(m.contents, noise(100+m.random.IntN(200_000)))
			}
			follower := m.client()
			defer follower.Close()
			for range 25 {
				m.step()
				if m.check(); m.random.IntN(3) > 0 {
					_, err := follower.Sync(t.Context())
					testenv.Check(t, err)
					m.expect(follower, fmt.Sprint(m.version))
				}
			}
		})
	}
}
