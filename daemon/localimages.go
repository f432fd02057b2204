package daemon

import (
	"os"
	"strings"
	"sync"

	"github.com/deltafs/deltafs/daemon/keeper"
	"github.com/deltafs/deltafs/delta"
)

const imagePrefix = "image "

// localImages has the keeper hold the files of the local images in use. Such an image
// is not copied into the cache, so a successor could not open one that has been
// replaced or removed since.
type localImages struct {
	keeper *keeper.Client

	mu sync.Mutex
	// inherited and users go by token.
	inherited map[string]*os.File
	users     map[string]int
}

func (l *localImages) inherit(kept map[string]*keeper.File) {
	l.inherited, l.users = map[string]*os.File{}, map[string]int{}
	for name, file := range kept {
		if token, ok := strings.CutPrefix(name, imagePrefix); ok {
			l.inherited[token] = file.File
		}
	}
}

// file returns nil for a generation that no predecessor left a file for.
func (l *localImages) file(token string) *os.File {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.inherited[token]
}

// use keeps the file of lease, if it has one, until release is called.
func (l *localImages) use(token string, lease *delta.Lease) (release func()) {
	file := lease.LocalImage()
	if file == nil {
		return func() {}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.users[token]++; l.users[token] == 1 && l.inherited[token] == nil {
		_ = l.keeper.Keep(imagePrefix+token, file) // A successor can still try the path.
	}
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.users[token]--; l.users[token] == 0 {
			l.drop(token)
		}
	}
}

func (l *localImages) dropUnused() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for token := range l.inherited {
		if l.users[token] == 0 {
			l.drop(token)
		}
	}
}

func (l *localImages) drop(token string) {
	delete(l.users, token)
	delete(l.inherited, token)
	l.keeper.Drop(imagePrefix + token)
}
