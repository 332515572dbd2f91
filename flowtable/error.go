package flowtable

import "fmt"

// Cause says why something was refused, finely enough to choose an OpenFlow error.
type Cause uint8

// The causes, each with the OpenFlow 1.3 error that reports it.
const (
	BadField        Cause = iota + 1 // BAD_MATCH, BAD_FIELD
	BadValue                         // BAD_MATCH, BAD_VALUE
	BadMask                          // BAD_MATCH, BAD_MASK
	BadWildcards                     // BAD_MATCH, BAD_WILDCARDS
	BadPrerequisite                  // BAD_MATCH, BAD_PREREQ
	DuplicateField                   // BAD_MATCH, DUP_FIELD

	BadActionType     // BAD_ACTION, BAD_TYPE
	BadOutPort        // BAD_ACTION, BAD_OUT_PORT
	BadArgument       // BAD_ACTION, BAD_ARGUMENT
	BadQueue          // BAD_ACTION, BAD_QUEUE
	BadOutGroup       // BAD_ACTION, BAD_OUT_GROUP
	BadSetType        // BAD_ACTION, BAD_SET_TYPE
	BadSetArgument    // BAD_ACTION, BAD_SET_ARGUMENT
	TooManyActions    // BAD_ACTION, TOO_MANY
	MatchInconsistent // BAD_ACTION, MATCH_INCONSISTENT

	BadGoto        // BAD_INSTRUCTION, BAD_TABLE_ID
	BadInstruction // BAD_INSTRUCTION, UNSUP_INST

	BadTable  // FLOW_MOD_FAILED, BAD_TABLE_ID
	BadFlags  // FLOW_MOD_FAILED, BAD_FLAGS
	TableFull // FLOW_MOD_FAILED, TABLE_FULL
	Overlap   // FLOW_MOD_FAILED, OVERLAP

	GroupExists    // GROUP_MOD_FAILED, GROUP_EXISTS
	InvalidGroup   // GROUP_MOD_FAILED, INVALID_GROUP
	UnknownGroup   // GROUP_MOD_FAILED, UNKNOWN_GROUP
	BadGroupType   // GROUP_MOD_FAILED, BAD_TYPE
	BadWatch       // GROUP_MOD_FAILED, BAD_WATCH
	OutOfGroups    // GROUP_MOD_FAILED, OUT_OF_GROUPS
	OutOfBuckets   // GROUP_MOD_FAILED, OUT_OF_BUCKETS
	GroupLoop      // GROUP_MOD_FAILED, LOOP
	ChainedGroup   // GROUP_MOD_FAILED, CHAINED_GROUP
	GroupChainLong // GROUP_MOD_FAILED, CHAINING_UNSUPPORTED

	MeterExists   // METER_MOD_FAILED, METER_EXISTS
	InvalidMeter  // METER_MOD_FAILED, INVALID_METER
	UnknownMeter  // METER_MOD_FAILED, UNKNOWN_METER; also for a rule that names one
	BadMeterFlags // METER_MOD_FAILED, BAD_FLAGS
	BadRate       // METER_MOD_FAILED, BAD_RATE
	BadBand       // METER_MOD_FAILED, BAD_BAND
	OutOfMeters   // METER_MOD_FAILED, OUT_OF_METERS
	OutOfBands    // METER_MOD_FAILED, OUT_OF_BANDS
)

// Error is a refusal. The tables return it as a *Error.
type Error struct {
	Cause  Cause
	Detail string
}

func (e *Error) Error() string { return e.Detail }

func refuse(cause Cause, format string, args ...any) error {
	return &Error{Cause: cause, Detail: fmt.Sprintf(format, args...)}
}
