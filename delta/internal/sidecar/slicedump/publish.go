package slicedump

import "github.com/deltafs/deltafs/delta/internal/publish"

// Stage adds the dump of a staged image to a publication.
func Stage(job *publish.Job, image *publish.Staged) error {
	dump, err := NewDump(image.Name, SliceFor(image.Size), image.Reader())
	if err != nil {
		return err
	}
	file, err := job.AddText(DumpName(image.Name), publish.Listed, dump.Encode())
	if err == nil {
		job.Report(file.Entry)
	}
	return err
}
