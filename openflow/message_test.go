package openflow

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pepswitch/internal/testenv"
)

func mustEncode(t testing.TB, version Version, m Message) Frame {
	t.Helper()
	frame, err := Append(nil, version, 7, m)
	if err != nil {
		t.Fatal(err)
	}
	return frame
}

// fromHex returns a frame, with its length filled in.
func fromHex(t testing.TB, text string) Frame {
	t.Helper()
	frame, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		t.Fatal(err)
	}
	binary.BigEndian.PutUint16(frame[2:], uint16(len(frame)))
	return frame
}

func TestEveryMessageTypeSurvivesARoundTrip(t *testing.T) {
	seen := map[reflect.Type]bool{}
	for version, samples := range map[Version][]Message{V10: samplesOfBoth, V13: slices.Concat(samplesOfBoth, samplesOf13)} {
		for _, want := range samples {
			seen[reflect.TypeOf(want)] = true
			got, err := mustEncode(t, version, want).Decode()
			if err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%v: got %+v, %v\nwant %+v", version, got, err, want)
			}
		}
	}
	for goType := range kindByGoType {
		if !seen[goType] {
			t.Errorf("no sample of %v", goType)
		}
	}
}

func TestPublishedMessagesEncodeBackToTheSameBytes(t *testing.T) {
	files, _ := filepath.Glob(filepath.Join(testenv.Shared(t, "data", "openflow-wire"), "*", "*.packet"))
	if len(files) < 100 {
		t.Fatalf("found only %d messages", len(files))
	}
	for _, file := range files {
		want, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		m, err := Frame(want).Decode()
		if err != nil {
			t.Errorf("%s: %v", filepath.Base(file), err)
			continue
		}
		if got, err := Append(nil, Frame(want).Version(), Frame(want).XID(), m); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s: %v\n got %x\nwant %x", filepath.Base(file), err, got, want)
		}
	}
}

func TestInsertFlowRuleOnTheWire(t *testing.T) {
	// ip,nw_dst=198.19.0.0/16,actions=set_queue:0x1f00000a,push_mpls:0x8847,set_field:100->mpls_label,output:2
	want := fromHex(t, `040e0000 00000007 0000000000000000 0000000000000000 00 00 0000 0000 8000 ffffffff ffffffff ffffffff 0000 0000
		0001 0016 80000a02 0800 80001908 c6130000 ffff0000 0000
		0004 0038 00000000 0015 0008 1f00000a 0013 0008 8847 0000 0019 0010 80004404 00000064 00000000 0000 0010 00000002 0000 000000000000`)
	got := mustEncode(t, V13, NewFlowMod(FlowAdd, 0, 0x8000, Match{EthType.Is(0x800), IPv4Dst.In(netip.MustParsePrefix("198.19.0.0/16"))},
		InsertFlow{IdleTimeout: 10}.Action(), PushMPLS(), SetField(MPLSLabel.Is(100)), Output(2)))
	if !bytes.Equal(got, want) {
		t.Errorf("got  %x\nwant %x", got, want)
	}
	if got := (InsertFlow{Key: KeyFiveTupleDSCP, SendFlowRemoved: true, IdleTimeout: 2}).Action().Arg; got != 0x1f310002 {
		t.Errorf("queue id %#x", got)
	}
}

func TestPrefixes(t *testing.T) {
	const all = ^uint64(0)
	for prefix, want := range map[string]OXM{
		"198.18.1.2/32":   {Value: Value{Lo: 0xc6120102}},
		"198.18.1.2/15":   {HasMask: true, Value: Value{Lo: 0xc6120000}, Mask: Value{Lo: 0xfffe0000}},
		"0.0.0.0/0":       {HasMask: true},
		"2001:db8::1/128": {Value: Value{0x20010db8 << 32, 1}},
		"2001:db8::1/127": {HasMask: true, Value: Value{0x20010db8 << 32, 0}, Mask: Value{all, all - 1}},
		"2001:db8::/32":   {HasMask: true, Value: Value{0x20010db8 << 32, 0}, Mask: Value{0xffffffff << 32, 0}},
		"::/0":            {HasMask: true},
	} {
		if got := Field(0).In(netip.MustParsePrefix(prefix)); got != want {
			t.Errorf("%s: got %x, want %x", prefix, []Value{got.Value, got.Mask}, []Value{want.Value, want.Mask})
		}
	}
}

func TestMalformedMessagesGetTheSpecifiedError(t *testing.T) {
	const (
		flowMod = "040e0000 00000001 0000000000000000 0000000000000000 00000000 00000000 ffffffff ffffffff ffffffff 00000000"
		noMatch = "0001 0004 00000000"
		bundle  = "04040000 00000001 4f4e4600 000008fd 00000001 00000000"
	)
	for name, test := range map[string]struct {
		hex  string
		want ErrorCode
	}{
		"unknown version":          {"05140000 00000001", ErrBadVersion},
		"unknown type":             {"04630000 00000001", ErrBadType},
		"type that 1.0 lacks":      {"01180000 00000001", ErrBadType},
		"unknown multipart":        {"04120000 00000001 0063 0000 00000000", ErrBadMultipart},
		"multipart without a type": {"04120000 00000001", ErrBadLength},
		"continued fixed request":  {"04120000 00000001 0000 0001 00000000", ErrMultipartOverflow},
		"body on a barrier":        {"04140000 00000001 00", ErrBadLength},
		"short flow mod":           {"040e0000 00000001 00000000", ErrBadLength},
		"standard match":           {flowMod + "0000 0004 00000000", ErrMatchType},
		"match past the end":       {flowMod + "0001 0040 00000000", ErrMatchLength},
		"match below its header":   {flowMod + "0001 0002 00000000", ErrMatchLength},
		"field of the wrong size":  {flowMod + "0001 000a 80000002 0001 000000000000", ErrMatchLength},
		"unknown instruction":      {flowMod + noMatch + "0063 0008 00000000", ErrInstructionUnknown},
		"instruction of length 0":  {flowMod + noMatch + "0004 0000 00000000", ErrInstructionLength},
		"long goto":                {flowMod + noMatch + "0001 0010 01000000 0000000000000000", ErrInstructionLength},
		"unknown action":           {flowMod + noMatch + "0004 0010 00000000 0020 0008 00000000", ErrActionType},
		"action of length 0":       {flowMod + noMatch + "0004 0010 00000000 0000 0000 00000000", ErrActionLength},
		"short output":             {flowMod + noMatch + "0004 0010 00000000 0000 0008 00000001", ErrActionLength},
		"short set-field":          {flowMod + noMatch + "0004 0010 00000000 0019 0008 80000606", ErrSetFieldLength},
		"actions past the end":     {"040d0000 00000001 ffffffff 00000001 0010 000000000000", ErrBadLength},
		"short bucket":             {"040f0000 00000001 00000000 00000001 0008 0000 00000000", ErrGroupBucket},
		"unknown band":             {"041d0000 00000001 00000001 00000001 0007 0010 00000001 00000000 00000000", ErrMeterBand},
		"bundled xid differs":      {bundle + "04140008 00000002", ErrBundleMessageXID},
		"bundled past the end":     {bundle + "04140010 00000001", ErrBundleMessageLength},
		"bundled of length 0":      {bundle + "04140000 00000001", ErrBundleMessageLength},
		"bundled 1.0":              {bundle + "01120008 00000001", ErrBadVersion},
		"nested bundle":            {bundle + "04040018 00000001 4f4e4600 000008fc 00000001 00000000", ErrBundleMessageUnsupported},
		"1.0 unknown action":       {"010d0000 00000001 ffffffff 0001 0008 000c 0008 00000000", ErrActionType},
		"1.0 short action":         {"010d0000 00000001 ffffffff 0001 0008 0004 0008 00000000", ErrActionLength},
		"1.0 VLAN id of 13 bits":   {"010d0000 00000001 ffffffff 0001 0008 0001 0008 10000000", ErrActionArgument},
	} {
		if m, err := fromHex(t, test.hex).Decode(); !errors.Is(err, test.want) {
			t.Errorf("%s: got %+v, %v; want %v", name, m, err, test.want)
		}
	}
}

func TestAppendRefusesWhatDoesNotFit(t *testing.T) {
	if len(mustEncode(t, V13, &EchoRequest{Data: make([]byte, MaxMessageLen-headerLen)})) != MaxMessageLen {
		t.Error("the largest message has the wrong size")
	}
	for m, want := range map[Message]error{
		&EchoRequest{Data: make([]byte, MaxMessageLen-headerLen+1)}:            ErrTooLong,
		NewFlowMod(FlowAdd, 0, 0, Match{TCPDst.Is(65536)}):                     errTooWide,
		NewFlowMod(FlowAdd, 0, 0, Match{numFields.Is(1)}):                      ErrMatchField,
		NewFlowMod(FlowAdd, 0, 0, nil, Action{Type: ActionType(99)}):           ErrActionType,
		NewFlowMod(FlowAdd, 0, 0, Match{{Field: IPv4Dst, Value: Value{1, 1}}}): errTooWide,
		&BundleAdd{}: ErrBadType,
	} {
		if buf, err := Append([]byte("kept"), V13, 1, m); !errors.Is(err, want) || string(buf) != "kept" {
			t.Errorf("%T: got %d bytes, %v; want %v", m, len(buf), err, want)
		}
	}
}

func TestErrorNames(t *testing.T) {
	for code, want := range map[ErrorCode]string{
		ErrIncompatible: "HELLO_FAILED/INCOMPATIBLE", ErrActionQueue: "BAD_ACTION/BAD_QUEUE",
		ErrBundleTooLarge: "BUNDLE_FAILED/MSG_TOO_MANY", 99<<16 | 3: "error type 99, code 3",
	} {
		if code.Error() != want {
			t.Errorf("got %q, want %q", code.Error(), want)
		}
	}
}

// FuzzDecode checks that whatever decodes can be encoded, and then means the same.
func FuzzDecode(f *testing.F) {
	for _, m := range samplesOfBoth {
		f.Add([]byte(mustEncode(f, V10, m)))
	}
	for _, m := range slices.Concat(samplesOfBoth, samplesOf13) {
		f.Add([]byte(mustEncode(f, V13, m)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		frame := Frame(bytes.Clone(data))
		if len(frame) >= headerLen {
			binary.BigEndian.PutUint16(frame[2:], uint16(len(frame)))
		}
		m, err := frame.Decode()
		if err != nil {
			if _, ok := errors.AsType[ErrorCode](err); !ok {
				t.Fatalf("%v is not an OpenFlow error", err)
			}
			return
		}
		encoded, err := Append(nil, frame.Version(), frame.XID(), m)
		if err != nil {
			t.Fatalf("%+v: %v", m, err)
		}
		again, err := Frame(encoded).Decode()
		if err != nil || !reflect.DeepEqual(again, m) {
			t.Fatalf("first %+v\n then %+v, %v", m, again, err)
		}
	})
}

func BenchmarkDecodeFlowMod(b *testing.B) {
	frame := mustEncode(b, V13, NewFlowMod(FlowAdd, 0, 1, sampleMatch, sampleActions...))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := frame.Decode(); err != nil {
			b.Fatal(err)
		}
	}
}
