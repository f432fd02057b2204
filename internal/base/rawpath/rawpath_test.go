package rawpath

import (
	"encoding/json"
	"reflect"
	"testing"
	"time"
	"unicode/utf8"
)

type inner struct{ Promoted string }

type record struct {
	inner
	Path   string
	List   []string
	ByPath map[string]*inner
	Nested json.RawMessage
	Time   time.Time
}

func FuzzEveryStringKeepsItsBytes(f *testing.F) {
	for _, path := range []string{"plain", "caf\xe9", "\xff\xed\xb3\xa9", "\ufffd", `\udce9`, "\\\xe9", mark + "e9", mark + "e9\xe9", "\U0001f480\x80", "<\x00\n"} {
		f.Add(path, "ok")
		f.Add(path, "\xe8")
	}
	f.Fuzz(func(t *testing.T, path, other string) {
		build := func() record {
			return record{inner{path}, other, []string{path}, map[string]*inner{path: {path}}, json.RawMessage(`"\udce9"`), time.Unix(1, 0).UTC()}
		}
		sent, got := build(), record{}
		data, err := json.MarshalIndent(JSON(&sent), "", " ")
		if err != nil || !utf8.Valid(data) || !reflect.DeepEqual(sent, build()) {
			t.Fatalf("encoding gave %q, %v, and left %#v", data, err, sent)
		}
		if err := json.Unmarshal(data, JSON(&got)); err != nil || !reflect.DeepEqual(got, sent) {
			t.Errorf("%s gives %#v, %v", data, got, err)
		}
	})
}

func TestStrayBytesAreLoneSurrogates(t *testing.T) {
	if data, _ := json.Marshal(JSON("é\xe9")); string(data) != `"é\udce9"` {
		t.Errorf("got %s", data)
	}
	var text string
	if err := json.Unmarshal([]byte(`"\ud83d\udc80\udc80"`), JSON(&text)); err != nil || text != "\U0001f480\x80" {
		t.Errorf("got %q, %v", text, err)
	}
}

func TestValid(t *testing.T) {
	if !Valid("a/caf\xe9") || Valid("\xe9/../a") {
		t.Error("only the shape of a path may count")
	}
}
