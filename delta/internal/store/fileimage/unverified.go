package fileimage

// HasHash reports whether the whole file has a hash to be held to.
func (s Spec) HasHash() bool { return s.SHA512 != nil || s.SHA256 != nil || s.SHA1 != nil }

// Unverified implements format.FileImage.
func (i *Image) Unverified() bool {
	have, total := i.Progress()
	return i.record.Kind == kindRanged && i.record.HasHash() && have < total
}
