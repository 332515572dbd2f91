package openflow

// Errors of type HELLO_FAILED.
const (
	ErrIncompatible ErrorCode = 0<<16 | 0
	ErrHelloDenied  ErrorCode = 0<<16 | 1
)

// Errors of type BAD_REQUEST.
const (
	ErrBadVersion          ErrorCode = 1<<16 | 0
	ErrBadType             ErrorCode = 1<<16 | 1
	ErrBadMultipart        ErrorCode = 1<<16 | 2
	ErrBadExperimenter     ErrorCode = 1<<16 | 3
	ErrBadExperimenterType ErrorCode = 1<<16 | 4
	ErrRequestDenied       ErrorCode = 1<<16 | 5
	ErrBadLength           ErrorCode = 1<<16 | 6
	ErrBufferEmpty         ErrorCode = 1<<16 | 7
	ErrBufferUnknown       ErrorCode = 1<<16 | 8
	ErrBadTable            ErrorCode = 1<<16 | 9
	ErrIsSlave             ErrorCode = 1<<16 | 10
	ErrBadPort             ErrorCode = 1<<16 | 11
	ErrBadPacket           ErrorCode = 1<<16 | 12
	ErrMultipartOverflow   ErrorCode = 1<<16 | 13
)

// Errors of type BAD_ACTION.
const (
	ErrActionType             ErrorCode = 2<<16 | 0
	ErrActionLength           ErrorCode = 2<<16 | 1
	ErrActionExperimenter     ErrorCode = 2<<16 | 2
	ErrActionExperimenterType ErrorCode = 2<<16 | 3
	ErrActionOutPort          ErrorCode = 2<<16 | 4
	ErrActionArgument         ErrorCode = 2<<16 | 5
	ErrActionDenied           ErrorCode = 2<<16 | 6
	ErrTooManyActions         ErrorCode = 2<<16 | 7
	ErrActionQueue            ErrorCode = 2<<16 | 8
	ErrActionOutGroup         ErrorCode = 2<<16 | 9
	ErrActionInconsistent     ErrorCode = 2<<16 | 10
	ErrActionOrder            ErrorCode = 2<<16 | 11
	ErrActionTag              ErrorCode = 2<<16 | 12
	ErrSetFieldType           ErrorCode = 2<<16 | 13
	ErrSetFieldLength         ErrorCode = 2<<16 | 14
	ErrSetFieldArgument       ErrorCode = 2<<16 | 15
)

// Errors of type BAD_INSTRUCTION.
const (
	ErrInstructionUnknown      ErrorCode = 3<<16 | 0
	ErrInstructionUnsupported  ErrorCode = 3<<16 | 1
	ErrInstructionTable        ErrorCode = 3<<16 | 2
	ErrInstructionExperimenter ErrorCode = 3<<16 | 5
	ErrInstructionLength       ErrorCode = 3<<16 | 7
)

// Errors of type BAD_MATCH.
const (
	ErrMatchType         ErrorCode = 4<<16 | 0
	ErrMatchLength       ErrorCode = 4<<16 | 1
	ErrMatchWildcards    ErrorCode = 4<<16 | 5
	ErrMatchField        ErrorCode = 4<<16 | 6
	ErrMatchValue        ErrorCode = 4<<16 | 7
	ErrMatchMask         ErrorCode = 4<<16 | 8
	ErrMatchPrerequisite ErrorCode = 4<<16 | 9
	ErrMatchDuplicate    ErrorCode = 4<<16 | 10
)

// Errors of type FLOW_MOD_FAILED.
const (
	ErrFlowUnknown ErrorCode = 5<<16 | 0
	ErrTableFull   ErrorCode = 5<<16 | 1
	ErrFlowTable   ErrorCode = 5<<16 | 2
	ErrFlowOverlap ErrorCode = 5<<16 | 3
	ErrFlowDenied  ErrorCode = 5<<16 | 4
	ErrFlowTimeout ErrorCode = 5<<16 | 5
	ErrFlowCommand ErrorCode = 5<<16 | 6
	ErrFlowFlags   ErrorCode = 5<<16 | 7
)

// Errors of type GROUP_MOD_FAILED.
const (
	ErrGroupExists   ErrorCode = 6<<16 | 0
	ErrGroupInvalid  ErrorCode = 6<<16 | 1
	ErrGroupWeight   ErrorCode = 6<<16 | 2
	ErrOutOfGroups   ErrorCode = 6<<16 | 3
	ErrOutOfBuckets  ErrorCode = 6<<16 | 4
	ErrGroupChaining ErrorCode = 6<<16 | 5
	ErrGroupLoop     ErrorCode = 6<<16 | 7
	ErrGroupUnknown  ErrorCode = 6<<16 | 8
	ErrGroupChained  ErrorCode = 6<<16 | 9
	ErrGroupType     ErrorCode = 6<<16 | 10
	ErrGroupCommand  ErrorCode = 6<<16 | 11
	ErrGroupBucket   ErrorCode = 6<<16 | 12
	ErrGroupWatch    ErrorCode = 6<<16 | 13
)

// Errors of type PORT_MOD_FAILED.
const (
	ErrPortNumber    ErrorCode = 7<<16 | 0
	ErrPortAddress   ErrorCode = 7<<16 | 1
	ErrPortConfig    ErrorCode = 7<<16 | 2
	ErrPortAdvertise ErrorCode = 7<<16 | 3
	ErrPortDenied    ErrorCode = 7<<16 | 4
)

// Errors of type TABLE_MOD_FAILED.
const (
	ErrTableModTable  ErrorCode = 8<<16 | 0
	ErrTableModConfig ErrorCode = 8<<16 | 1
)

// Errors of type QUEUE_OP_FAILED.
const (
	ErrQueuePort    ErrorCode = 9<<16 | 0
	ErrQueueUnknown ErrorCode = 9<<16 | 1
	ErrQueueDenied  ErrorCode = 9<<16 | 2
)

// Errors of type SWITCH_CONFIG_FAILED.
const (
	ErrConfigFlags  ErrorCode = 10<<16 | 0
	ErrConfigLength ErrorCode = 10<<16 | 1
)

// Errors of type ROLE_REQUEST_FAILED.
const (
	ErrRoleStale   ErrorCode = 11<<16 | 0
	ErrRoleUnknown ErrorCode = 11<<16 | 2
)

// Errors of type METER_MOD_FAILED.
const (
	ErrMeterExists    ErrorCode = 12<<16 | 1
	ErrMeterInvalid   ErrorCode = 12<<16 | 2
	ErrMeterUnknown   ErrorCode = 12<<16 | 3
	ErrMeterCommand   ErrorCode = 12<<16 | 4
	ErrMeterFlags     ErrorCode = 12<<16 | 5
	ErrMeterRate      ErrorCode = 12<<16 | 6
	ErrMeterBurst     ErrorCode = 12<<16 | 7
	ErrMeterBand      ErrorCode = 12<<16 | 8
	ErrMeterBandValue ErrorCode = 12<<16 | 9
	ErrOutOfMeters    ErrorCode = 12<<16 | 10
	ErrOutOfBands     ErrorCode = 12<<16 | 11
)

// Errors of type TABLE_FEATURES_FAILED.
const (
	ErrTableFeaturesLength ErrorCode = 13<<16 | 3
	ErrTableFeaturesDenied ErrorCode = 13<<16 | 5
)

// Errors of the ONF bundle extension.
const (
	ErrBundleID                 ErrorCode = 0xffff<<16 | 2302
	ErrBundleExists             ErrorCode = 0xffff<<16 | 2303
	ErrBundleClosed             ErrorCode = 0xffff<<16 | 2304
	ErrOutOfBundles             ErrorCode = 0xffff<<16 | 2305
	ErrBundleType               ErrorCode = 0xffff<<16 | 2306
	ErrBundleFlags              ErrorCode = 0xffff<<16 | 2307
	ErrBundleMessageLength      ErrorCode = 0xffff<<16 | 2308
	ErrBundleMessageXID         ErrorCode = 0xffff<<16 | 2309
	ErrBundleMessageUnsupported ErrorCode = 0xffff<<16 | 2310
	ErrBundleTooLarge           ErrorCode = 0xffff<<16 | 2312
	ErrBundleFailed             ErrorCode = 0xffff<<16 | 2313
)

// errorNames holds the specification's names, by the first code of each type.
var errorNames = map[ErrorCode]struct {
	typ   string
	codes []string
}{
	0 << 16: {"HELLO_FAILED", []string{
		"INCOMPATIBLE", "EPERM",
	}},
	1 << 16: {"BAD_REQUEST", []string{
		"BAD_VERSION", "BAD_TYPE", "BAD_MULTIPART", "BAD_EXPERIMENTER", "BAD_EXP_TYPE", "EPERM", "BAD_LEN",
		"BUFFER_EMPTY", "BUFFER_UNKNOWN", "BAD_TABLE_ID", "IS_SLAVE", "BAD_PORT", "BAD_PACKET",
		"MULTIPART_BUFFER_OVERFLOW",
	}},
	2 << 16: {"BAD_ACTION", []string{
		"BAD_TYPE", "BAD_LEN", "BAD_EXPERIMENTER", "BAD_EXP_TYPE", "BAD_OUT_PORT", "BAD_ARGUMENT", "EPERM",
		"TOO_MANY", "BAD_QUEUE", "BAD_OUT_GROUP", "MATCH_INCONSISTENT", "UNSUPPORTED_ORDER", "BAD_TAG",
		"BAD_SET_TYPE", "BAD_SET_LEN", "BAD_SET_ARGUMENT",
	}},
	3 << 16: {"BAD_INSTRUCTION", []string{
		"UNKNOWN_INST", "UNSUP_INST", "BAD_TABLE_ID", "UNSUP_METADATA", "UNSUP_METADATA_MASK",
		"BAD_EXPERIMENTER", "BAD_EXP_TYPE", "BAD_LEN", "EPERM",
	}},
	4 << 16: {"BAD_MATCH", []string{
		"BAD_TYPE", "BAD_LEN", "BAD_TAG", "BAD_DL_ADDR_MASK", "BAD_NW_ADDR_MASK", "BAD_WILDCARDS",
		"BAD_FIELD", "BAD_VALUE", "BAD_MASK", "BAD_PREREQ", "DUP_FIELD", "EPERM",
	}},
	5 << 16: {"FLOW_MOD_FAILED", []string{
		"UNKNOWN", "TABLE_FULL", "BAD_TABLE_ID", "OVERLAP", "EPERM", "BAD_TIMEOUT", "BAD_COMMAND",
		"BAD_FLAGS",
	}},
	6 << 16: {"GROUP_MOD_FAILED", []string{
		"GROUP_EXISTS", "INVALID_GROUP", "WEIGHT_UNSUPPORTED", "OUT_OF_GROUPS", "OUT_OF_BUCKETS",
		"CHAINING_UNSUPPORTED", "WATCH_UNSUPPORTED", "LOOP", "UNKNOWN_GROUP", "CHAINED_GROUP", "BAD_TYPE",
		"BAD_COMMAND", "BAD_BUCKET", "BAD_WATCH", "EPERM",
	}},
	7 << 16: {"PORT_MOD_FAILED", []string{
		"BAD_PORT", "BAD_HW_ADDR", "BAD_CONFIG", "BAD_ADVERTISE", "EPERM",
	}},
	8 << 16: {"TABLE_MOD_FAILED", []string{
		"BAD_TABLE", "BAD_CONFIG", "EPERM",
	}},
	9 << 16: {"QUEUE_OP_FAILED", []string{
		"BAD_PORT", "BAD_QUEUE", "EPERM",
	}},
	10 << 16: {"SWITCH_CONFIG_FAILED", []string{
		"BAD_FLAGS", "BAD_LEN", "EPERM",
	}},
	11 << 16: {"ROLE_REQUEST_FAILED", []string{
		"STALE", "UNSUP", "BAD_ROLE",
	}},
	12 << 16: {"METER_MOD_FAILED", []string{
		"UNKNOWN", "METER_EXISTS", "INVALID_METER", "UNKNOWN_METER", "BAD_COMMAND", "BAD_FLAGS", "BAD_RATE",
		"BAD_BURST", "BAD_BAND", "BAD_BAND_VALUE", "OUT_OF_METERS", "OUT_OF_BANDS",
	}},
	13 << 16: {"TABLE_FEATURES_FAILED", []string{
		"BAD_TABLE", "BAD_METADATA", "BAD_TYPE", "BAD_LEN", "BAD_ARGUMENT", "EPERM",
	}},
	ErrBundleID - 2: {"BUNDLE_FAILED", []string{
		"UNKNOWN", "EPERM", "BAD_ID", "BUNDLE_EXIST", "BUNDLE_CLOSED", "OUT_OF_BUNDLES", "BAD_TYPE",
		"BAD_FLAGS", "MSG_BAD_LEN", "MSG_BAD_XID", "MSG_UNSUP", "MSG_CONFLICT", "MSG_TOO_MANY",
		"MSG_FAILED", "TIMEOUT", "BUNDLE_IN_PROGRESS",
	}},
}
