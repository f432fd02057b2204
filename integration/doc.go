// Package integration holds the tests and benchmarks that drive the built binary
// over real mounts. They need root, and run in a private mount namespace.
package integration
