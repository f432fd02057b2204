package fusefs

import "github.com/deltafs/deltafs/fusefs/engine"

func (fs *FS) Stats() engine.Stats { return fs.server.Stats() }
