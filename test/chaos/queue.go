package chaos

import (
	"fmt"

	"github.com/anishathalye/porcupine"
)

// checkQueue demands that each element is delivered or left at most once, and that an acknowledged one vanishes only
// with a pop whose outcome is unknown. Refused operations are not in ops, so their elements count as never pushed.
func checkQueue(ops []porcupine.Operation, left []int64) error {
	acknowledged := map[int64]bool{} // has every element that may have been pushed
	found := map[int64]int{}
	unknownPops := 0
	for _, element := range left {
		found[element]++
	}
	for _, recorded := range ops {
		op, got := recorded.Input.(operation), recorded.Output.(result)
		switch {
		case op.kind == push:
			acknowledged[op.value] = !got.unknown
		case got.unknown:
			unknownPops++
		case got.value != 0:
			found[got.value]++
		}
	}
	for element, times := range found {
		if _, pushed := acknowledged[element]; !pushed {
			return fmt.Errorf("yielded %d, which was never pushed", element)
		}
		if times > 1 {
			return fmt.Errorf("yielded %d %d times", element, times)
		}
	}
	vanished := 0
	for element, certain := range acknowledged {
		if certain && found[element] == 0 {
			vanished++
		}
	}
	if vanished > unknownPops {
		return fmt.Errorf("lost %d elements, and only %d pops had an unknown outcome", vanished, unknownPops)
	}
	return nil
}
