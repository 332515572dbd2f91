package graph

type entry struct {
	distance uint64
	node     int32
}

// queue is a binary min-heap. container/heap would allocate for each entry.
type queue []entry

func (q *queue) push(e entry) {
	heap := append(*q, e)
	for i := len(heap) - 1; i > 0; {
		parent := (i - 1) / 2
		if heap[parent].distance <= heap[i].distance {
			break
		}
		heap[parent], heap[i] = heap[i], heap[parent]
		i = parent
	}
	*q = heap
}

func (q *queue) pop() entry {
	heap, last := *q, len(*q)-1
	top := heap[0]
	heap[0] = heap[last]
	heap = heap[:last]
	for i, child := 0, 1; child < last; i, child = child, 2*child+1 {
		if child+1 < last && heap[child+1].distance < heap[child].distance {
			child++
		}
		if heap[i].distance <= heap[child].distance {
			break
		}
		heap[i], heap[child] = heap[child], heap[i]
	}
	*q = heap
	return top
}
