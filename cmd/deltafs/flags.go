package main

import (
	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/internal/base/flagvalue"
)

// Short names for what many commands declare their flags with.
type duration = flagvalue.Duration

var addFormatFlag = mountspec.AddFormatFlag
