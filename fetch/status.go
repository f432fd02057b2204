package fetch

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	// maxExplanation bounds what is read of an error's body.
	maxExplanation   = 4 << 10
	wantsCertificate = "it wants a client certificate, or another one"
)

// StatusError is a server's answer that is no success.
type StatusError struct {
	Status int
	// Code and Message are the reason that an object store gives. Other hosts give none.
	Code, Message string
}

func (e *StatusError) Error() string {
	text := fmt.Sprintf("the server answered %d %s", e.Status, http.StatusText(e.Status))
	if e.Code != "" {
		text += fmt.Sprintf(" (%.250s)", textfile.Printable(strings.TrimSuffix(e.Code+": "+e.Message, ": ")))
	}
	return text
}

// readStatus also returns the start of the answer's body.
func readStatus(answer *http.Response) (*StatusError, []byte) {
	var stated struct {
		XMLName       xml.Name `xml:"Error"`
		Code, Message string
	}
	explanation, _ := io.ReadAll(io.LimitReader(answer.Body, maxExplanation))
	_ = xml.Unmarshal(explanation, &stated)
	return &StatusError{answer.StatusCode, stated.Code, withoutSecrets(stated.Message, answer.Request)}, explanation
}

// withoutSecrets removes from a server's text what it repeats of a request's credentials.
func withoutSecrets(text string, req *http.Request) string {
	_, token, _ := strings.Cut(req.Header.Get("Authorization"), " ")
	_, password, _ := req.BasicAuth()
	secrets := []string{token, password, req.Header.Get("X-Amz-Security-Token"), req.URL.RawQuery}
	for _, values := range req.URL.Query() {
		const shortest = 6 // A shorter value is no token, and may be an ordinary word.
		secrets = append(secrets, slices.DeleteFunc(values, func(value string) bool { return len(value) < shortest })...)
	}
	for _, secret := range secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "[hidden]")
		}
	}
	return text
}

// hidesAbsence reports whether a 403 may stand for a 404, as on every host that
// does not let its directories be listed.
func (e *StatusError) hidesAbsence() bool {
	return e.Code == "" || e.Code == "AccessDenied" && !strings.Contains(e.Message, "expired")
}

// passingCodes are the errors below 500 after which S3 documents that a client tries again.
var passingCodes = []string{"RequestTimeout", "IncompleteBody", "BadDigest", "OperationAborted", "ConditionalRequestConflict"}

// statusError says what an answer without the file means.
func statusError(answer *http.Response, m mirror) error {
	stated, explanation := readStatus(answer)
	var err error = stated
	if m.bucket != nil {
		if cause := m.bucket.Explain(stated.Code); cause != "" {
			err = fmt.Errorf("%w; %s", err, cause)
		}
	}
	code, signed := stated.Status, m.url.RawQuery != "" && m.bucket == nil
	if signed && (code == http.StatusForbidden || code == http.StatusGone) {
		err = fmt.Errorf("%w; if the URL is a signed one, it may have expired", err)
	}
	refusal := fmt.Errorf("%w: %w", ErrRefused, err)
	switch {
	case stated.Code == "NoSuchBucket":
		return err
	case m.bucket != nil && m.bucket.Renew(stated.Code), slices.Contains(passingCodes, stated.Code):
		return mark(err, errPassing)
	case code == http.StatusNotFound, code == http.StatusGone && !signed:
		return mark(ErrNotFound, stated)
	case code == http.StatusGone, code == http.StatusForbidden && stated.hidesAbsence():
		return mark(refusal, ErrNotFound)
	case code == http.StatusUnauthorized && m.bucket == nil:
		return fmt.Errorf("%w; it wants a password or token, or another one", refusal)
	case code == http.StatusBadRequest && bytes.Contains(explanation, []byte("SSL certificate")): // As nginx puts it.
		return fmt.Errorf("%w; %s", refusal, wantsCertificate)
	case code == http.StatusUnauthorized, code == http.StatusForbidden, code == http.StatusProxyAuthRequired, strings.Contains(stated.Code, "Token"):
		return refusal
	case code >= http.StatusInternalServerError && code != http.StatusNotImplemented, code == http.StatusRequestTimeout:
		return mark(err, errPassing)
	}
	return err
}
