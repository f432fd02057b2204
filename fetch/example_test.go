package fetch_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"testing/fstest"

	"github.com/deltafs/deltafs/fetch"
)

// A mirror that lacks a file is passed over.
func Example() {
	lagging := httptest.NewServer(http.NotFoundHandler())
	defer lagging.Close()
	current := httptest.NewServer(http.FileServerFS(fstest.MapFS{"motd": {Data: []byte("hello, mirror")}}))
	defer current.Close()

	client, err := fetch.New([]string{lagging.URL, current.URL}, fetch.Options{})
	if err != nil {
		log.Fatal(err)
	}
	word := make([]byte, 6)
	if err := client.ReadAt(context.Background(), "motd", word, 7, nil); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s: %d bytes\n", word, client.Fetched())
	// Output: mirror: 6 bytes
}
