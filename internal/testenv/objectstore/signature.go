package objectstore

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
)

var authorization = regexp.MustCompile(`^AWS4-HMAC-SHA256 Credential=([^/]+)/([^,]+), ?SignedHeaders=([^,]+), ?Signature=(\w+)$`)

// checkSignatures makes gofakes3, which lets anyone in, a private store.
func checkSignatures(store http.Handler) http.Handler {
	secrets := map[string]string{AccessKey: SecretKey, ReaderKey: ReaderSecretKey}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch fields := authorization.FindStringSubmatch(r.Header.Get("Authorization")); {
		case fields == nil:
			Refuse(w, http.StatusForbidden, "AccessDenied")
		case secrets[fields[1]] == "":
			Refuse(w, http.StatusForbidden, "InvalidAccessKeyId")
		case signature(r, secrets[fields[1]], fields[2], fields[3]) != fields[4]:
			Refuse(w, http.StatusForbidden, "SignatureDoesNotMatch")
		case fields[1] == ReaderKey && r.Method != http.MethodGet && r.Method != http.MethodHead:
			Refuse(w, http.StatusForbidden, "AccessDenied")
		default:
			store.ServeHTTP(w, r)
		}
	})
}

// Refuse answers with an error, as a store does.
func Refuse(w http.ResponseWriter, status int, code string) {
	w.Header().Set("Content-Type", "application/xml")
	w.WriteHeader(status)
	_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
}

// signature computes version 4 of AWS's signature.
func signature(r *http.Request, secret, scope, headers string) string {
	escaped := strings.NewReplacer("+", "%20", "%2F", "/").Replace(url.QueryEscape(r.URL.Path))
	lines := []string{r.Method, escaped, strings.ReplaceAll(r.URL.Query().Encode(), "+", "%20")}
	for name := range strings.SplitSeq(headers, ";") {
		value := r.Header.Get(name)
		if name == "host" {
			value = r.Host
		}
		lines = append(lines, name+":"+value)
	}
	request := strings.Join(append(lines, "", headers, r.Header.Get("X-Amz-Content-Sha256")), "\n")
	text := fmt.Sprintf("AWS4-HMAC-SHA256\n%s\n%s\n%x", r.Header.Get("X-Amz-Date"), scope, sha256.Sum256([]byte(request)))
	key := []byte("AWS4" + secret)
	for _, part := range append(strings.Split(scope, "/"), text) {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(part))
		key = mac.Sum(nil)
	}
	return fmt.Sprintf("%x", key)
}
