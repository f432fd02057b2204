package packfile

import "strings"

// PromotedNote is the note of the index that has, for each promoted version, the id that it
// had at its source. Its top object has another hash, since each mirror issues its own addresses.
const PromotedNote = "promoted"

// Promotion returns a value of that note.
func Promotion(version, id string) string { return version + "/" + id }

// PromotedIDs returns the ids in the note's values, by version.
func PromotedIDs(values []string) map[string]string {
	ids := map[string]string{}
	for _, value := range values {
		if version, id, _ := strings.Cut(value, "/"); len(id) == 64 && strings.Trim(id, "0123456789abcdef") == "" {
			ids[version] = id
		}
	}
	return ids
}
