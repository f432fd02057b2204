package fetch

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	// maxExplanation bounds what is read of an error's body.
	maxExplanation   = 4 << 10
	wantsCertificate = "it wants a client certificate, or another one"
)

// storeError is how object stores explain a failure.
type storeError struct {
	XMLName xml.Name `xml:"Error"`
	Code    string
	Message string
}

// hidesAbsence reports whether a 403 may stand for a 404, as on every host that
// does not let its directories be listed.
func (e storeError) hidesAbsence() bool {
	return e.Code == "" || e.Code == "AccessDenied" && !strings.Contains(e.Message, "expired")
}

// statusError says what an answer without the file means.
func statusError(answer *http.Response, m mirror) error {
	var stated storeError
	explanation, _ := io.ReadAll(io.LimitReader(answer.Body, maxExplanation))
	_ = xml.Unmarshal(explanation, &stated) // Other hosts state nothing.
	code := answer.StatusCode
	err := fmt.Errorf("the server answered %d %s", code, http.StatusText(code))
	if stated.Code != "" {
		err = fmt.Errorf("%w (%.250s)", err, textfile.Printable(strings.TrimSuffix(stated.Code+": "+stated.Message, ": ")))
	}
	if m.bucket != nil {
		if cause := m.bucket.account.Explain(stated.Code); cause != "" {
			err = fmt.Errorf("%w; %s", err, cause)
		}
	}
	signed := m.url.RawQuery != "" && m.bucket == nil
	if signed && (code == http.StatusForbidden || code == http.StatusGone) {
		err = fmt.Errorf("%w; if the URL is a signed one, it may have expired", err)
	}
	refusal := fmt.Errorf("%w: %w", ErrRefused, err)
	switch {
	case stated.Code == "NoSuchBucket":
		return err
	case code == http.StatusNotFound, code == http.StatusGone && !signed:
		return ErrNotFound
	case code == http.StatusGone, code == http.StatusForbidden && stated.hidesAbsence():
		return &causedError{text: refusal.Error(), causes: []error{ErrRefused, ErrNotFound}}
	case code == http.StatusUnauthorized:
		return fmt.Errorf("%w; it wants a password or token, or another one", refusal)
	case code == http.StatusBadRequest && bytes.Contains(explanation, []byte("SSL certificate")): // As nginx puts it.
		return fmt.Errorf("%w; %s", refusal, wantsCertificate)
	case code == http.StatusForbidden, code == http.StatusProxyAuthRequired, strings.Contains(stated.Code, "Token"):
		return refusal
	case code >= http.StatusInternalServerError, code == http.StatusRequestTimeout:
		return passingError{err}
	}
	return err
}

// causedError matches errors that its text does not quote.
type causedError struct {
	text   string
	causes []error
}

func (e *causedError) Error() string   { return e.text }
func (e *causedError) Unwrap() []error { return e.causes }
