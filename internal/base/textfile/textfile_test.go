package textfile

import "testing"

func TestDecode(t *testing.T) {
	for name, input := range map[string]string{
		"plain":      "ab\nc\n",
		"CRLF":       "ab\r\nc\r\n",
		"CR":         "ab\rc\r",
		"UTF-8 mark": "\xef\xbb\xbfab\nc\n",
		"UTF-16LE":   "\xff\xfea\x00b\x00\r\x00\n\x00c\x00\n\x00",
		"UTF-16BE":   "\xfe\xff\x00a\x00b\x00\n\x00c\x00\n",
	} {
		if got := string(Decode([]byte(input))); got != "ab\nc\n" {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestPrintable(t *testing.T) {
	if got, want := Printable("é \x1b[2J\n\xff\u202e"), `é \x1b[2J\n\xff\u202e`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestIsHTML(t *testing.T) {
	if !IsHTML([]byte("\n<!DOCTYPE HTML>")) || IsHTML([]byte("<?xml version")) {
		t.Error("a web page must be told from XML")
	}
}

func TestMessagesLoseCredentials(t *testing.T) {
	for text, want := range map[string]string{
		"https://me:secret@host/a is not a mount":  "https://host/a is not a mount",
		`unknown command "http://secret@host"`:     `unknown command "http://host"`,
		"/cwd/https:/me:secret@host?t=secret: no":  "/cwd/https:/host: no",
		"https://me:sec/ret@host":                  "https://host",
		"stat /cwd/me:secret@host/a: no such file": "stat /cwd/host/a: no such file",
		"http://host:80/a_@v.raw, me@host: why?":   "http://host:80/a_@v.raw, me@host: why?",
	} {
		if got := WithoutCredentials(text); got != want {
			t.Errorf("%q gives %q", text, got)
		}
	}
}
