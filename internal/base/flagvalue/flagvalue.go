// Package flagvalue has the types of values that flags take, and the checks that every flag needs.
package flagvalue

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// Duration is a time.Duration that also takes days.
type Duration time.Duration

func (*Duration) Type() string { return "DURATION" }

func (d *Duration) String() string {
	if *d == 0 {
		return "0"
	}
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(time.Duration(*d).String())
}

func (d *Duration) Set(text string) error {
	var days uint64
	var err error
	if count, rest, ok := strings.Cut(text, "d"); ok {
		days, err = strconv.ParseUint(count, 10, 16)
		text = "0h" + rest
	}
	rest, restErr := time.ParseDuration(text)
	if err != nil || restErr != nil || rest < 0 {
		return errors.New("write a number and a unit, such as 90s, 30m, 6h or 3d")
	}
	*d = Duration(time.Duration(days)*24*time.Hour + rest)
	return nil
}

// Rate is in bytes a second.
type Rate int64

func (*Rate) Type() string     { return "RATE" }
func (r *Rate) String() string { return fmt.Sprint(int64(*r)) }

func (r *Rate) Set(text string) error {
	if (*Size)(r).Set(strings.TrimSuffix(text, "/s")) != nil {
		return errors.New("write bytes a second, such as 500k or 2M")
	}
	return nil
}

// Size is a number of bytes. 1M is a million, and 1MiB is 2^20.
type Size int64

func (*Size) Type() string     { return "SIZE" }
func (s *Size) String() string { return fmt.Sprint(int64(*s)) }

func (s *Size) Set(text string) error {
	bytes, err := humanize.ParseBytes(text)
	if err != nil || bytes > math.MaxInt64 {
		return errors.New("write a number of bytes, such as 4096, 500M or 2GiB")
	}
	*s = Size(bytes)
	return nil
}

// Count is a number from 1 up.
type Count int

// NewCount sets *value to its default, and returns it as a flag's value.
func NewCount(value *int, initial int) *Count {
	*value = initial
	return (*Count)(value)
}

func (*Count) Type() string     { return "N" }
func (c *Count) String() string { return strconv.Itoa(int(*c)) }

func (c *Count) Set(text string) error {
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		return errors.New("it must be a number, at least 1")
	}
	*c = Count(n)
	return nil
}
