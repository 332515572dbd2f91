package ofagent

import (
	"errors"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/openflow"
)

var codeByCause = map[flowtable.Cause]openflow.ErrorCode{
	flowtable.BadField:        openflow.ErrMatchField,
	flowtable.BadValue:        openflow.ErrMatchValue,
	flowtable.BadMask:         openflow.ErrMatchMask,
	flowtable.BadWildcards:    openflow.ErrMatchWildcards,
	flowtable.BadPrerequisite: openflow.ErrMatchPrerequisite,
	flowtable.DuplicateField:  openflow.ErrMatchDuplicate,

	flowtable.BadActionType:     openflow.ErrActionType,
	flowtable.BadOutPort:        openflow.ErrActionOutPort,
	flowtable.BadArgument:       openflow.ErrActionArgument,
	flowtable.BadQueue:          openflow.ErrActionQueue,
	flowtable.BadOutGroup:       openflow.ErrActionOutGroup,
	flowtable.BadSetType:        openflow.ErrSetFieldType,
	flowtable.BadSetArgument:    openflow.ErrSetFieldArgument,
	flowtable.TooManyActions:    openflow.ErrTooManyActions,
	flowtable.MatchInconsistent: openflow.ErrActionInconsistent,

	flowtable.BadGoto:        openflow.ErrInstructionTable,
	flowtable.BadInstruction: openflow.ErrInstructionUnsupported,

	flowtable.BadTable:  openflow.ErrFlowTable,
	flowtable.BadFlags:  openflow.ErrFlowFlags,
	flowtable.TableFull: openflow.ErrTableFull,
	flowtable.Overlap:   openflow.ErrFlowOverlap,

	flowtable.GroupExists:    openflow.ErrGroupExists,
	flowtable.InvalidGroup:   openflow.ErrGroupInvalid,
	flowtable.UnknownGroup:   openflow.ErrGroupUnknown,
	flowtable.BadGroupType:   openflow.ErrGroupType,
	flowtable.BadWatch:       openflow.ErrGroupWatch,
	flowtable.OutOfGroups:    openflow.ErrOutOfGroups,
	flowtable.OutOfBuckets:   openflow.ErrOutOfBuckets,
	flowtable.GroupLoop:      openflow.ErrGroupLoop,
	flowtable.ChainedGroup:   openflow.ErrGroupChained,
	flowtable.GroupChainLong: openflow.ErrGroupChaining,

	flowtable.MeterExists:   openflow.ErrMeterExists,
	flowtable.InvalidMeter:  openflow.ErrMeterInvalid,
	flowtable.UnknownMeter:  openflow.ErrMeterUnknown,
	flowtable.BadMeterFlags: openflow.ErrMeterFlags,
	flowtable.BadRate:       openflow.ErrMeterRate,
	flowtable.BadBand:       openflow.ErrMeterBand,
	flowtable.OutOfMeters:   openflow.ErrOutOfMeters,
	flowtable.OutOfBands:    openflow.ErrOutOfBands,
}

// errorCode returns the OpenFlow error that reports err.
func errorCode(err error) openflow.ErrorCode {
	if code, ok := errors.AsType[openflow.ErrorCode](err); ok {
		return code
	}
	if refusal, ok := errors.AsType[*flowtable.Error](err); ok {
		if code, ok := codeByCause[refusal.Cause]; ok {
			return code
		}
	}
	switch {
	case errors.Is(err, dataplane.ErrBadPacket):
		return openflow.ErrBadPacket
	case errors.Is(err, dataplane.ErrBadInPort):
		return openflow.ErrBadPort
	}
	return openflow.ErrRequestDenied
}
