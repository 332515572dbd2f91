package tester

import (
	"errors"
	"fmt"
	"net"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Sink counts and drops the generator's frames on one interface, and passes all others to the host.
// Nothing of it outlasts the process.
type Sink struct {
	objects     *ebpf.Collection
	link        link.Link
	promiscuous int // a packet socket, which holds the interface promiscuous while it is open
}

// OpenSink attaches a Sink to an interface of the calling thread's namespace.
func OpenSink(device *net.Interface) (*Sink, error) {
	objects, program, err := load(bpfProgSink, 0)
	if err != nil {
		return nil, err
	}
	s := &Sink{objects: objects, promiscuous: -1}
	if err := s.attach(program, device.Index); err != nil {
		s.Close()
		return nil, fmt.Errorf("count frames on %s: %w", device.Name, err)
	}
	return s, nil
}

func (s *Sink) attach(program *ebpf.Program, ifindex int) (err error) {
	s.link, err = link.AttachXDP(link.XDPOptions{Program: program, Interface: ifindex})
	if errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST) {
		return errors.New("it already has an XDP program")
	}
	if err != nil {
		return err
	}
	if s.promiscuous, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return err
	}
	return unix.SetsockoptPacketMreq(s.promiscuous, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP,
		&unix.PacketMreq{Ifindex: int32(ifindex), Type: unix.PACKET_MR_PROMISC})
}

// Frames returns how many frames the Sink has counted.
func (s *Sink) Frames() (uint64, error) {
	var byCPU []uint64
	if err := s.objects.Maps[bpfMapSunk].Lookup(uint32(0), &byCPU); err != nil {
		return 0, fmt.Errorf("read the sink's counter: %w", err)
	}
	var sum uint64
	for _, frames := range byCPU {
		sum += frames
	}
	return sum, nil
}

// Close leaves the interface as it was.
func (s *Sink) Close() {
	if s.promiscuous >= 0 {
		_ = unix.Close(s.promiscuous)
	}
	if s.link != nil {
		_ = s.link.Close()
	}
	s.objects.Close()
}
