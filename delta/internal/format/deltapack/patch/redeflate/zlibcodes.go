package redeflate

// writeZlibHeader writes the header of a dynamic block as zlib and GNU gzip do for these
// tokens, and returns its codes.
func writeZlibHeader(out *bitWriter, tokens []token, text []byte) codeLengths {
	var literals [literalSymbols]int32
	var distances [distanceSymbols]int32
	literals[endSymbol] = 1
	at := 0
	for _, t := range tokens {
		if t.length == 0 {
			literals[text[at]]++
		} else {
			length, _ := lengthSymbol(t.length)
			distance, _ := distanceSymbol(t.distance)
			literals[endSymbol+1+length]++
			distances[distance]++
		}
		at += t.size()
	}
	l := codeLengths{zlibLengths(literals[:], maxCodeBits), zlibLengths(distances[:], maxCodeBits)}

	const maxHeaderBits = 7
	items := appendRuns(appendRuns(nil, l.literals), l.distances)
	var counts [len(headerOrder)]int32
	for _, item := range items {
		counts[item.symbol]++
	}
	var own [len(headerOrder)]uint8
	var codes [len(headerOrder)]uint16
	copy(own[:], zlibLengths(counts[:], maxHeaderBits))
	assignCodes(codes[:], own[:])
	listed := len(headerOrder)
	for listed > 4 && own[headerOrder[listed-1]] == 0 {
		listed--
	}
	out.put(uint(len(l.literals)-257|(len(l.distances)-1)<<5|(listed-4)<<10), 14)
	for _, symbol := range headerOrder[:listed] {
		out.put(uint(own[symbol]), 3)
	}
	for _, item := range items {
		out.put(uint(codes[item.symbol]), uint(own[item.symbol]))
		out.put(uint(item.extra), uint(item.extraBits))
	}
	return l
}

// headerItem is a length, or a run of them.
type headerItem struct{ symbol, extra, extraBits uint8 }

func appendRuns(items []headerItem, lengths []uint8) []headerItem {
	for at := 0; at < len(lengths); {
		length, longest, shortest := lengths[at], 138, 3
		goesOn := at > 0 && lengths[at-1] == length
		if length != 0 {
			if longest = 6; !goesOn {
				longest, shortest = 7, 4
			}
		}
		count := 1
		for count < longest && at+count < len(lengths) && lengths[at+count] == length {
			count++
		}
		switch at += count; {
		case count < shortest:
			for range count {
				items = append(items, headerItem{symbol: length})
			}
		case length == 0 && count <= 10:
			items = append(items, headerItem{fewZeros, uint8(count - 3), 3})
		case length == 0:
			items = append(items, headerItem{manyZeros, uint8(count - 11), 7})
		case goesOn:
			items = append(items, headerItem{repeatLast, uint8(count - 3), 2})
		default:
			items = append(items, headerItem{symbol: length}, headerItem{repeatLast, uint8(count - 4), 2})
		}
	}
	return items
}

// treeNode is a symbol or a subtree. Its rank is its count times 256, plus its height.
type treeNode struct {
	rank int64
	id   int32
}

// nodeHeap counts from 1. How it breaks ties decides the codes, so no other heap will do.
type nodeHeap []treeNode

func (h nodeHeap) sink(k int) {
	node := h[k]
	for child := 2 * k; child < len(h); k, child = child, 2*child {
		if child+1 < len(h) && h[child+1].rank <= h[child].rank {
			child++
		}
		if node.rank <= h[child].rank {
			break
		}
		h[k] = h[child]
	}
	h[k] = node
}

// zlibLengths returns the lengths of a Huffman code, up to the last symbol that has one.
func zlibLengths(counts []int32, limit uint8) []uint8 {
	const maxNodes = 2 * literalSymbols
	heap, last := make(nodeHeap, 1, len(counts)+1), int32(-1)
	for symbol, count := range counts {
		if count > 0 {
			heap, last = append(heap, treeNode{int64(count) << 8, int32(symbol)}), int32(symbol)
		}
	}
	for len(heap) <= 2 { // A code has at least two symbols.
		filler := int32(0)
		if last < 2 {
			last++
			filler = last
		}
		heap = append(heap, treeNode{1 << 8, filler})
	}
	for k := (len(heap) - 1) / 2; k >= 1; k-- {
		heap.sink(k)
	}
	var parents [maxNodes]int32
	joined := make([]int32, 0, maxNodes)
	for id := int32(len(counts)); len(heap) > 2; id++ {
		a := heap[1]
		heap[1], heap = heap[len(heap)-1], heap[:len(heap)-1]
		heap.sink(1)
		b := heap[1]
		joined, parents[a.id], parents[b.id] = append(joined, a.id, b.id), id, id
		heap[1] = treeNode{a.rank&^0xff + b.rank&^0xff + max(a.rank&0xff, b.rank&0xff) + 1, id}
		heap.sink(1)
	}

	var depths [maxNodes]uint8
	var perLength [maxCodeBits + 1]int
	tooDeep := 0
	for i := len(joined) - 1; i >= 0; i-- {
		id := joined[i]
		if depths[id] = depths[parents[id]] + 1; depths[id] > limit {
			depths[id], tooDeep = limit, tooDeep+1
		}
		if id <= last {
			perLength[depths[id]]++
		}
	}
	if tooDeep > 0 {
		for ; tooDeep > 0; tooDeep -= 2 {
			length := limit - 1
			for perLength[length] == 0 {
				length--
			}
			perLength[length]--
			perLength[length+1] += 2
			perLength[limit]--
		}
		length := limit
		for _, id := range joined {
			if id <= last {
				for perLength[length] == 0 {
					length--
				}
				depths[id] = length
				perLength[length]--
			}
		}
	}
	return append([]uint8(nil), depths[:last+1]...)
}
