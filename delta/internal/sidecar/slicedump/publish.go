package slicedump

import "github.com/deltafs/deltafs/delta/internal/publish"

// Stage adds the dump of a staged image to a publication.
func Stage(job *publish.Job, image *publish.Staged) error {
	dump, err := NewDump(image.Name, SliceFor(image.Size), image.Reader())
	if err != nil {
		return err
	}
	job.Adopt(DumpName(image.Name)) // Whoever made one, it describes the file of this name.
	file, err := job.AddText(DumpName(image.Name), publish.Listed, dump.Encode())
	if err == nil {
		job.Report(file.Entry)
	}
	return err
}
