package objectstore

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"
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

func escapePath(path string) string {
	return strings.NewReplacer("+", "%20", "%2F", "/").Replace(url.QueryEscape(path))
}

func escapeQuery(query url.Values) string { return strings.ReplaceAll(query.Encode(), "+", "%20") }

// sign makes a request the publisher's.
func sign(r *http.Request, body []byte) {
	const headers = "host;x-amz-content-sha256;x-amz-date"
	now := time.Now().UTC()
	scope := now.Format("20060102") + "/us-east-1/s3/aws4_request"
	r.Header.Set("X-Amz-Date", now.Format("20060102T150405Z"))
	r.Header.Set("X-Amz-Content-Sha256", fmt.Sprintf("%x", sha256.Sum256(body)))
	r.Header.Set("Authorization", fmt.Sprintf("AWS4-HMAC-SHA256 Credential=%s/%s, SignedHeaders=%s, Signature=%s", AccessKey, scope, headers, signature(r, SecretKey, scope, headers)))
}

// signature computes version 4 of AWS's signature.
func signature(r *http.Request, secret, scope, headers string) string {
	lines := []string{r.Method, escapePath(r.URL.Path), escapeQuery(r.URL.Query())}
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
