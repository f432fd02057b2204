package vcdiff

type operation uint8

const (
	opNone operation = iota
	opAdd
	opRun
	opCopy
)

// instruction is half an opcode. A size of zero means that the size follows.
type instruction struct {
	op   operation
	size uint8
	mode uint8
}

// Address modes of the default cache. Mode 0 gives the address itself.
const (
	nearSlots = 4
	sameSlots = 3

	modeHere  = 1
	modeNear  = 2
	modeSame  = modeNear + nearSlots
	modeCount = modeSame + sameSlots
)

// codeTable is the default table of RFC 3284, section 5.6.
var codeTable = func() [256][2]instruction {
	table := [][2]instruction{{{op: opRun}}}
	for size := range uint8(18) {
		table = append(table, [2]instruction{{opAdd, size, 0}})
	}
	for mode := range uint8(modeCount) {
		table = append(table, [2]instruction{{opCopy, 0, mode}})
		for size := uint8(4); size <= 18; size++ {
			table = append(table, [2]instruction{{opCopy, size, mode}})
		}
	}
	for mode := range uint8(modeCount) {
		longest := uint8(6)
		if mode >= modeSame {
			longest = 4
		}
		for added := uint8(1); added <= 4; added++ {
			for copied := uint8(4); copied <= longest; copied++ {
				table = append(table, [2]instruction{{opAdd, added, 0}, {opCopy, copied, mode}})
			}
		}
	}
	for mode := range uint8(modeCount) {
		table = append(table, [2]instruction{{opCopy, 4, mode}, {opAdd, 1, 0}})
	}
	return [256][2]instruction(table)
}()

// addressCache remembers recent copy addresses. It starts empty in each window.
type addressCache struct {
	near [nearSlots]int64
	next int
	same [sameSlots * 256]int64
}

func (c *addressCache) remember(address int64) {
	c.near[c.next] = address
	c.next = (c.next + 1) % nearSlots
	c.same[address%int64(len(c.same))] = address
}

// decode reads the address of a copy to the position here.
func (c *addressCache) decode(in *section, mode uint8, here int64) (int64, error) {
	var address int64
	var err error
	if mode >= modeSame {
		var slot byte
		slot, err = in.ReadByte()
		address = c.same[int(mode-modeSame)*256+int(slot)]
	} else {
		address, err = readVarint(in)
		if mode == modeHere {
			address = here - address
		} else if mode >= modeNear {
			address += c.near[mode-modeNear]
		}
	}
	if err != nil {
		return 0, err
	}
	if address < 0 || address >= here {
		return 0, corrupt("a copy reads outside its window")
	}
	c.remember(address)
	return address, nil
}
