package patchdir

import (
	"cmp"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
)

// compactSuffixes are the files that the DeltaRepo tool does not wrap in xz.
var compactSuffixes = strings.Fields(".bz2 .gz .lz .lzma .lzo .xz .7z .s7z .apk .rar .sfx .tgz .tbz2 .tlz .zip .zipx .zz")

// Options shape a new delta. The zero value gives what the DeltaRepo tool reads.
type Options struct {
	Dialect Dialect
	IDType  repodata.HashType
	// Whole lists the types that get no per-package delta and are shipped whole.
	Whole []repodata.Type
}

// Complete fills in the defaults and checks the rest.
func (o Options) Complete() (Options, error) {
	o.Dialect, o.IDType = cmp.Or(o.Dialect, Deltametadata), cmp.Or(o.IDType, repodata.SHA256)
	if o.Dialect != Deltametadata && o.Dialect != Removed {
		return o, fmt.Errorf("unknown dialect %q: use %s or %s", o.Dialect, Deltametadata, Removed)
	}
	_, err := o.IDType.New()
	return o, err
}

// Maker holds the comparison of two repositories, ready to be written.
type Maker struct {
	From, To Version
	options  Options
	old, new repodata.Repo
	removed  []repodata.Location
	added    []repodata.Package
}

// Compare reads the primary files of two repositories.
func Compare(old, new repodata.Repo, options Options) (*Maker, error) {
	options, err := options.Complete()
	if err != nil {
		return nil, err
	}
	before, from, err := listRepo(old, options.IDType)
	if err != nil {
		return nil, err
	}
	after, to, err := listRepo(new, options.IDType)
	if err != nil {
		return nil, err
	}
	m := &Maker{From: from, To: to, options: options, old: old, new: new}
	m.removed, m.added = changes(before, after, slices.Contains(options.Whole, repodata.Primary))
	return m, nil
}

func listRepo(repo repodata.Repo, idType repodata.HashType) (listing, Version, error) {
	if IsDelta(repo.Repomd) {
		return listing{}, Version{}, fmt.Errorf("%s: it is a delta, not a repository", repo.Source.Name(""))
	}
	primary, err := repo.Primary()
	if err != nil {
		return listing{}, Version{}, err
	}
	packages, err := list(primary)
	if err != nil {
		return listing{}, Version{}, err
	}
	hash, err := repodata.ContentHash(idType, packages.packages)
	return packages, Version{hash, repo.Revision, repo.Timestamp()}, err
}

// DirName returns the DeltaRepoId as a file name. The two hashes of a SHA-512 id
// are too long for one, and are cut to the length of SHA-384.
func (m *Maker) DirName() string { return fmt.Sprintf("%.96s-%.96s", m.From.Hash.Hex, m.To.Hash.Hex) }

// Write makes the delta the repodata directory of out, in one step.
func (m *Maker) Write(out repodata.Output) error {
	builder, err := repodata.NewBuilder(out, m.new.Labels())
	if err != nil {
		return err
	}
	defer builder.Discard()
	id := &repodata.Checksum{Type: m.options.IDType, Hex: m.From.Hash.Hex + "-" + m.To.Hash.Hex}
	if m.options.Dialect == Removed {
		builder.Repomd.RepoID, err = id, m.writeRemoved(builder)
	} else {
		builder.Repomd.ContentHash, err = id, m.writeDeltametadata(builder)
	}
	if err != nil {
		return err
	}
	return builder.Commit()
}

func (m *Maker) unchanged(t repodata.Type) bool {
	before, had := m.old.Record(t)
	after, has := m.new.Record(t)
	return had && has && before.Checksum == after.Checksum
}

// entries returns the packages for a delta's file, or false to ship it whole.
func (m *Maker) entries(file repodata.File) ([]repodata.Package, bool, error) {
	if file.Type == repodata.Primary {
		return m.added, true, nil
	}
	oldFile, ok := m.old.File(file.Type)
	if !ok || slices.Contains(m.options.Whole, file.Type) {
		return nil, false, nil
	}
	before, err := list(oldFile)
	if err != nil {
		return nil, false, err
	}
	after, err := list(file)
	if err != nil {
		return nil, false, err
	}
	entries, ok := newEntries(before, after)
	return entries, ok, nil
}

func addDescription[T any](m *Maker, builder *repodata.Builder, document *T, compression filecodec.Kind) error {
	data, err := repodata.EncodeDocument(document)
	if err != nil {
		return err
	}
	like := repodata.Record{Type: repodata.Type(m.options.Dialect), Timestamp: m.To.Timestamp, Checksum: repodata.Checksum{Type: repodata.SHA256}}
	return builder.Add(like, string(m.options.Dialect)+".xml", compression, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

func (m *Maker) writeRemoved(builder *repodata.Builder) error {
	document := removed{Packages: m.removed}
	for _, record := range m.old.Records {
		if t := record.Type; !t.HoldsPackages() && !t.IsDatabase() && !m.unchanged(t) {
			document.Files = append(document.Files, record.Location)
		}
	}
	for _, record := range m.new.Records {
		if err := m.addForRemoved(builder, repodata.File{Record: record, Source: m.new.Source}); err != nil {
			return err
		}
	}
	return addDescription(m, builder, &document, filecodec.Gzip)
}

func (m *Maker) addForRemoved(builder *repodata.Builder, file repodata.File) error {
	if file.Type.HoldsPackages() {
		_, perPackage, err := m.entries(file)
		if err != nil {
			return err
		}
		if perPackage {
			return Part{}.patched(file, m.added).addTo(builder)
		}
	} else if file.Type.IsDatabase() || m.unchanged(file.Type) {
		return nil
	}
	return builder.Copy(file, file.PlainName())
}

func (m *Maker) writeDeltametadata(builder *repodata.Builder) error {
	newPlugin := func(name string) plugin { return plugin{Name: name, Version: pluginVersion} }
	main, group, general := newPlugin(mainPlugin), newPlugin(groupPlugin), newPlugin(generalPlugin)
	if !m.unchanged(repodata.Primary) {
		main.HashType, main.SrcHash, main.DstHash = m.options.IDType, m.From.Hash.Hex, m.To.Hash.Hex
		for _, location := range m.removed {
			main.Removed = append(main.Removed, removedPackage(location))
		}
	}
	_, hasGroup := m.new.Record(repodata.Group)
	for _, record := range m.new.Records {
		if record.Type.IsDatabase() || record.Type == repodata.GroupGz && hasGroup {
			continue
		}
		note, err := m.addNoted(builder, repodata.File{Record: record, Source: m.new.Source})
		if err != nil {
			return err
		}
		switch {
		case record.Type.HoldsPackages():
			_, hasDatabase := m.new.Record(record.Type.Database())
			note.Database = flagOf(hasDatabase)
			main.Notes = append(main.Notes, note)
		case record.Type == repodata.Group || record.Type == repodata.GroupGz:
			// The DeltaRepo tool takes even "0" for yes.
			if _, ok := m.new.Record(repodata.GroupGz); ok && hasGroup {
				note.GenGroupGz = flagOf(true)
			}
			group.Notes = append(group.Notes, note)
		default:
			general.Notes = append(general.Notes, note)
		}
	}
	document := deltametadata{span: spanOf(m.From, m.To), Plugins: []plugin{main, group, general}}
	return addDescription(m, builder, &document, filecodec.XZ)
}

// addNoted adds what the delta needs for one of the target's files.
func (m *Maker) addNoted(builder *repodata.Builder, file repodata.File) (note, error) {
	n := note{Type: file.Type}
	if m.unchanged(file.Type) {
		n.Unchanged, n.ChecksumName = flagOf(true), file.Checksum.Type
		if before, _ := m.old.Record(file.Type); before.PlainName() != file.PlainName() {
			n.NewName = file.PlainName()
		}
		return n, nil
	}
	if file.Type.HoldsPackages() && !m.unchanged(repodata.Primary) {
		packages, perPackage, err := m.entries(file)
		if err != nil {
			return n, err
		}
		if perPackage {
			return n, Part{}.patched(file, packages).addTo(builder)
		}
	}
	n.Original = flagOf(true)
	if slices.Contains(compactSuffixes, path.Ext(file.Location.Href)) {
		return n, builder.Copy(file, file.PlainName())
	}
	n.Compressed = flagOf(true)
	return n, builder.Add(file.Record, file.PlainName(), filecodec.XZ, file.CopyStored)
}
