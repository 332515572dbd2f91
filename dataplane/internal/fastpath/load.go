package fastpath

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"pepswitch/dataplane/internal/actionset"
	"pepswitch/dataplane/internal/tchook"
)

// xdpProgram loads the program, once for each kind of frame.
func (p *Path) xdpProgram(multiBuffer bool) (*ebpf.Program, error) {
	p.loading.Lock()
	defer p.loading.Unlock()
	if program := p.xdp[multiBuffer]; program != nil {
		return program, nil
	}
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	if multiBuffer {
		spec.Programs[bpfProgForward].Flags |= unix.BPF_F_XDP_HAS_FRAGS
	}
	var loaded bpfPrograms
	if err := load(p, spec, &loaded); err != nil {
		return nil, err
	}
	p.xdp[multiBuffer] = loaded.Forward
	return loaded.Forward, nil
}

// TCPrograms loads the programs for the tc hook, once.
func (p *Path) TCPrograms() (tchook.Programs, error) {
	p.loading.Lock()
	defer p.loading.Unlock()
	if p.tc.Forward == nil {
		spec, err := loadTc()
		if err == nil {
			err = load(p, spec, &p.tc)
		}
		if err != nil {
			return tchook.Programs{}, err
		}
	}
	return tchook.Programs{Forward: p.tc.Forward, Sort: p.tc.Sort, Steer: p.tc.Steer}, nil
}

// load gives the programs of either hook the same maps.
func load[T bpfPrograms | tcPrograms](p *Path, spec *ebpf.CollectionSpec, programs *T) error {
	options := ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{}}
	for name := range spec.Maps {
		if made := p.maps[name]; made != nil {
			spec.Maps[name], options.MapReplacements[name] = p.spec.Maps[name], made
		}
	}
	delete(spec.Variables, bpfVarShared) // or each load would copy its megabytes of zeros
	err := errors.Join(
		spec.Variables[bpfVarSharedStripes].Set(len(p.cpus) > maxStripes),
		spec.Variables[bpfVarInsertFlowPlace].Set(uint8(actionset.InsertFlowPlace)),
		spec.Variables[bpfVarGroupPlace].Set(uint8(actionset.GroupPlace)),
		spec.Variables[bpfVarOutputPlace].Set(uint8(actionset.OutputPlace)),
	)
	if err != nil {
		return err
	}
	if err := spec.LoadAndAssign(programs, &options); err != nil {
		return fmt.Errorf("the kernel refuses the fast path's program, which needs Linux 6.1, CAP_BPF and CAP_PERFMON: %w", err)
	}
	return nil
}
