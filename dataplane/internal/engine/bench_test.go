package engine

import (
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

// redirectTo returns a program that redirects every frame to an interface.
func redirectTo(t testing.TB, ifindex int) *ebpf.Program {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, AttachType: ebpf.AttachXDP, Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R1, int32(ifindex)), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return(),
	}})
	testenv.Check(t, err)
	t.Cleanup(func() { _ = program.Close() })
	return program
}

// closeLoop sends whatever leaves port 2 back into port 1.
func (r *rig) closeLoop() {
	h1, err := r.outside.Link("h1")
	testenv.Check(r.t, err)
	h2, err := r.outside.Link("h2")
	testenv.Check(r.t, err)
	options := link.XDPOptions{Program: redirectTo(r.t, h1.Attrs().Index), Interface: h2.Attrs().Index, Flags: link.XDPDriverMode}
	testenv.Check(r.t, r.outside.SetOffloads("h1", map[string]bool{"rx-gro": true}))
	testenv.Check(r.t, r.outside.Do(func() error {
		attached, err := link.AttachXDP(options)
		r.t.Cleanup(func() { _ = attached.Close() })
		return err
	}))
}

// BenchmarkLoop circulates frames through two veths, so that the kernel's work
// and the engine's all fall on the worker's CPU.
func BenchmarkLoop(b *testing.B) {
	r := newVethRig(b, Config{CPUs: []int{runtime.NumCPU() - 1}}, 2, netlab.VethOptions{})
	r.closeLoop()
	host := r.host(1)
	for n := range 192 {
		testenv.Check(b, host.Send(numbered(n, 60)))
	}
	start := r.port(2).Counters.TxPackets
	b.ResetTimer()
	sent := uint64(0)
	for ; sent < uint64(b.N); sent = r.port(2).Counters.TxPackets - start {
		time.Sleep(10 * time.Millisecond)
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(sent), "ns/op")
	b.StopTimer()
}

// BenchmarkWorkers gives each worker a pair of memory ports. Time is per frame
// over all workers. Two engines share nothing, so they show what the machine's
// second CPU is worth.
func BenchmarkWorkers(b *testing.B) {
	cpus := twoCPUs(b)
	b.Run("one", func(b *testing.B) { benchmarkEngines(b, cpus[:1]) })
	b.Run("two", func(b *testing.B) { benchmarkEngines(b, cpus) })
	b.Run("two_engines", func(b *testing.B) { benchmarkEngines(b, cpus[:1], cpus[1:]) })
}

func benchmarkEngines(b *testing.B, cpusOfEach ...[]int) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(3))
	var inputs []*MemoryPort
	for _, cpus := range cpusOfEach {
		r := newRig(b, Config{CPUs: cpus})
		for i := range uint32(len(cpus)) {
			inputs = append(inputs, r.memory(2*i+1))
		}
		for i := range uint32(len(cpus)) {
			r.memory(2*i + 2).SetSink(func([]byte) {})
		}
	}
	var running sync.WaitGroup
	running.Add(len(inputs))
	b.ResetTimer()
	for _, in := range inputs {
		source := &struct {
			_     cacheLinePad
			left  int
			frame []byte
			_     cacheLinePad
		}{left: b.N / len(inputs), frame: numbered(1, 60)}
		in.SetSource(func() []byte {
			if source.left--; source.left < 0 {
				running.Done()
				return nil
			}
			return source.frame
		})
	}
	running.Wait()
	b.StopTimer()
}
