package slicedump

import "github.com/deltafs/deltafs/delta/internal/publish"

// Stage adds the dump of a staged image to a publication.
func Stage(job *publish.Job, image *publish.Staged) error {
	file, err := stage(job, image, publish.Listed)
	if err == nil {
		job.Report(file.Entry)
	}
	return err
}

// StageUnlisted is Stage for a file whose clients need no hash of its dump.
func StageUnlisted(job *publish.Job, file *publish.Staged) error {
	_, err := stage(job, file, publish.Trailing)
	return err
}

func stage(job *publish.Job, file *publish.Staged, placement publish.Placement) (*publish.Staged, error) {
	dump, err := NewDump(file.Name, SliceFor(file.Size), file.Reader())
	if err != nil {
		return nil, err
	}
	job.Adopt(DumpName(file.Name)) // Whoever made one, it describes the file of this name.
	return job.AddText(DumpName(file.Name), placement, dump.Encode())
}
