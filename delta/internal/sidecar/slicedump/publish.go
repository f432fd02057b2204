package slicedump

import "github.com/deltafs/deltafs/delta/internal/publish"

// Stage adds the dump of a staged file to a publication, and reports it if it is to be listed.
func Stage(job *publish.Job, file *publish.Staged, placement publish.Placement) error {
	dump, err := NewDump(file.Name, SliceFor(file.Size), file.Reader())
	if err != nil {
		return err
	}
	job.Adopt(DumpName(file.Name)) // Whoever made one, it describes the file of this name.
	staged, err := job.AddText(DumpName(file.Name), placement, dump.Encode())
	if err == nil && placement == publish.Listed {
		job.Report(staged.Entry)
	}
	return err
}
