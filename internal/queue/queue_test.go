package queue

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestRingKeepsOrderAsItGrows(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var ring Ring[int]
	var want []int
	for i := range 2000 {
		if len(want) == 0 || random.IntN(5) < 3 {
			ring.Push(i)
			want = append(want, i)
		} else if got := ring.Pop(); got != want[0] {
			t.Fatalf("popped %d, want %d", got, want[0])
		} else {
			want = want[1:]
		}
		if n := ring.Len(); n != len(want) || n > 0 && *ring.At(n - 1) != want[n-1] {
			t.Fatalf("after step %d it holds %d items, want %d", i, n, len(want))
		}
	}
}

func TestHeapIsAStableSort(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var heap Heap[int, int]
	var want [][2]int
	for i := range 500 {
		want = append(want, [2]int{random.IntN(20), i})
		heap.Push(want[i][0], i)
	}
	slices.SortStableFunc(want, func(a, b [2]int) int { return a[0] - b[0] })
	for _, w := range want {
		least := heap.Min()
		if key, value := heap.Pop(); least != key || [2]int{key, value} != w {
			t.Fatalf("popped %d: %d, want %v", key, value, w)
		}
	}
}
