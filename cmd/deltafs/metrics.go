package main

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

type sample struct {
	name, help string
	// value is NaN while it is unknown.
	value float64
}

func samplesOf(s control.Status) []sample {
	offered := math.NaN()
	if s.Offered != nil {
		offered = truth(*s.Offered)
	}
	return []sample{
		{"up", "Whether the mount's daemon answers.", truth(s.PID != 0)},
		{"error", "Whether a sync or a read has failed since the last good sync.", truth(s.LastError != "")},
		{"complete", "Whether all of the mounted version is here.", truth(s.Complete)},
		{"pinned", "Whether the version is pinned.", truth(s.Pinned)},
		{"holds", "Commands that run under deltafs hold.", float64(s.Holds)},
		{"old_versions", "Other versions that programs or open files still use.", float64(len(s.OldVersions))},
		{"version_withdrawn", "Whether the mirror has dropped the mounted version before all of it was here.", truth(s.Availability == delta.Withdrawn)},
		{"version_offered", "Whether the last index read lists the mounted version.", offered},
		{"present_bytes", "Bytes of the mounted version that are here.", float64(s.BytesPresent)},
		{"size_bytes", "Bytes of the mounted version in all.", float64(s.BytesTotal)},
		{"cache_bytes", "Disk space that the cache takes.", float64(s.CacheBytes)},
		{"last_update_fetched_bytes", "Bytes that the last update fetched.", float64(s.BytesFetched)},
		{"last_update_reused_bytes", "Bytes that the last update did not have to fetch.", float64(s.BytesReused)},
		{"version_timestamp_seconds", "When the mounted version was published.", seconds(s.Date)},
		{"last_sync_timestamp_seconds", "When a sync last succeeded, or 0.", seconds(s.LastSync)},
		{"next_sync_timestamp_seconds", "When the next background sync is due, or 0.", seconds(s.NextSync)},
		{"fetched_bytes_total", "Bytes received from mirrors.", float64(s.TotalFetched)},
		{"network_wait_seconds_total", "Time that requests have spent waiting for mirrors.", s.NetworkWaitSeconds},
		{"failed_reads_total", "Reads, lookups and listings that failed with an I/O error.", float64(s.FailedReads)},
		{"switches_total", "Switches since mounting.", float64(s.Switches)},
		{"restarts_total", "Serving processes that ended unasked, and were replaced.", float64(s.Restarts)},
		{"kernel_requests_total", "Requests that the kernel did not answer from its caches.", float64(s.KernelRequests)},
	}
}

func printMetrics(statuses []control.Status) {
	printMetricHeader("info", "The mounted version and its origin.")
	for _, s := range statuses {
		fmt.Printf("deltafs_info{dir=%s,source=%s,format=%s,name=%s,version=%s,signer=%s,route=%s} 1\n", labelValue(s.Dir),
			labelValue(s.Source), labelValue(string(s.Format)), labelValue(s.Name), labelValue(s.Version), labelValue(s.Signer), labelValue(s.Route))
	}
	for i, metric := range samplesOf(control.Status{}) {
		printMetricHeader(metric.name, metric.help)
		for _, s := range statuses {
			if value := samplesOf(s)[i].value; !math.IsNaN(value) {
				fmt.Printf("deltafs_%s{dir=%s} %s\n", metric.name, labelValue(s.Dir), strconv.FormatFloat(value, 'f', -1, 64))
			}
		}
	}
}

func printMetricHeader(name, help string) {
	kind := "gauge"
	if strings.HasSuffix(name, "_total") {
		kind = "counter"
	}
	fmt.Printf("# HELP deltafs_%s %s\n# TYPE deltafs_%[1]s %[3]s\n", name, help, kind)
}

func labelValue(text string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(textfile.Printable(text)) + `"`
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func seconds(t time.Time) float64 { return float64(max(t.Unix(), 0)) }
