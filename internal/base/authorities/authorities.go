// Package authorities loads the certificate authorities that a user adds to the system's.
package authorities

import (
	"crypto/x509"
	"fmt"

	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

const maxFileSize = 4 << 20

// Load returns the system's authorities and those of a file in PEM or DER. For an
// empty path it returns nil, which crypto/tls takes for the system's.
func Load(path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	data, err := bounded.ReadFile(path, maxFileSize)
	if err != nil {
		return nil, fmt.Errorf("read the CA file: %w", err)
	}
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	if binary, err := x509.ParseCertificate(data); err == nil {
		pool.AddCert(binary)
	} else if !pool.AppendCertsFromPEM(textfile.Decode(data)) {
		return nil, fmt.Errorf("the CA file %s holds no certificate in PEM or DER", path)
	}
	return pool, nil
}
