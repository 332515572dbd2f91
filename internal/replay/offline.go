package replay

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/rulefile"
)

// Setup describes a switch that exists only in memory.
type Setup struct {
	RuleFile string
	Switch   dataplane.Config
	// Ports are those that it has beside the ones that its rules and groups name.
	Ports []uint32
	// Names are those by which the rules may call ports.
	Names flowtable.PortNames
	MTU   int
}

// An Offline switch has no interfaces and no clock of its own, and needs no privilege.
type Offline struct {
	*dataplane.Switch
	ports map[uint32]*dataplane.MemoryPort
}

// Build makes the switch and loads its rules. The caller closes it.
func (s Setup) Build() (*Offline, error) {
	rules, err := rulefile.Read(s.RuleFile, s.Names)
	if err != nil {
		return nil, err
	}
	s.Switch.Manual = true
	sw, err := dataplane.New(s.Switch)
	if err != nil {
		return nil, err
	}
	offline := &Offline{sw, map[uint32]*dataplane.MemoryPort{}}
	if err := cmp.Or(rulefile.Add(sw, rules), offline.addPorts(append(namedPorts(rules), s.Ports...), s.MTU)); err != nil {
		sw.Close()
		return nil, err
	}
	return offline, nil
}

func (o *Offline) addPorts(numbers []uint32, mtu int) error {
	for _, number := range numbers {
		if number == 0 || number > flowtable.MaxPort && number != flowtable.PortLocal || o.ports[number] != nil {
			continue
		}
		port, err := o.AddMemoryPort(number, fmt.Sprint("port", number))
		if err != nil {
			return err
		}
		port.SetMTU(mtu)
		o.ports[number] = port
	}
	return nil
}

// namedPorts includes reserved ports.
func namedPorts(file *flowtable.RuleFile) []uint32 {
	named := map[uint32]bool{}
	addOutputs := func(actions []flowtable.Action) {
		for _, action := range actions {
			if action.Type == flowtable.Output {
				named[action.Arg] = true
			}
		}
	}
	for i := range file.Rules {
		inPort, _, _ := file.Rules[i].Match.Get(flowtable.InPort)
		named[uint32(inPort.Lo)] = true
		addOutputs(file.Rules[i].Instructions.Apply)
		addOutputs(file.Rules[i].Instructions.Write)
	}
	for _, group := range file.Groups {
		for i := range group.Buckets {
			named[group.Buckets[i].WatchPort] = true
			addOutputs(group.Buckets[i].Actions)
		}
	}
	return slices.Sorted(maps.Keys(named))
}
