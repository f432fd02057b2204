package option

import "testing"

func TestSpelling(t *testing.T) {
	if got := NoVerify.String(); got != "option NoVerify" {
		t.Errorf("a library spells it %q", got)
	}
	SpellAsFlags()
	defer asFlags.Store(false)
	for name, want := range map[Name]string{NoVerify: "--no-verify", Repository: "--name", Only: "--do-only"} {
		if got := name.String(); got != want {
			t.Errorf("the command spells %s as %q, want %q", string(name), got, want)
		}
	}
}
