package openflow

// Errors of type HELLO_FAILED.
const (
	ErrIncompatible ErrorCode = 0x0000_0000
	ErrHelloDenied  ErrorCode = 0x0000_0001
)

// Errors of type BAD_REQUEST.
const (
	ErrBadVersion          ErrorCode = 0x0001_0000
	ErrBadType             ErrorCode = 0x0001_0001
	ErrBadMultipart        ErrorCode = 0x0001_0002
	ErrBadExperimenter     ErrorCode = 0x0001_0003
	ErrBadExperimenterType ErrorCode = 0x0001_0004
	ErrRequestDenied       ErrorCode = 0x0001_0005
	ErrBadLength           ErrorCode = 0x0001_0006
	ErrBufferEmpty         ErrorCode = 0x0001_0007
	ErrBufferUnknown       ErrorCode = 0x0001_0008
	ErrBadTable            ErrorCode = 0x0001_0009
	ErrIsSlave             ErrorCode = 0x0001_000a
	ErrBadPort             ErrorCode = 0x0001_000b
	ErrBadPacket           ErrorCode = 0x0001_000c
	ErrMultipartOverflow   ErrorCode = 0x0001_000d
)

// Errors of type BAD_ACTION.
const (
	ErrActionType             ErrorCode = 0x0002_0000
	ErrActionLength           ErrorCode = 0x0002_0001
	ErrActionExperimenter     ErrorCode = 0x0002_0002
	ErrActionExperimenterType ErrorCode = 0x0002_0003
	ErrActionOutPort          ErrorCode = 0x0002_0004
	ErrActionArgument         ErrorCode = 0x0002_0005
	ErrActionDenied           ErrorCode = 0x0002_0006
	ErrTooManyActions         ErrorCode = 0x0002_0007
	ErrActionQueue            ErrorCode = 0x0002_0008
	ErrActionOutGroup         ErrorCode = 0x0002_0009
	ErrActionInconsistent     ErrorCode = 0x0002_000a
	ErrActionOrder            ErrorCode = 0x0002_000b
	ErrActionTag              ErrorCode = 0x0002_000c
	ErrSetFieldType           ErrorCode = 0x0002_000d
	ErrSetFieldLength         ErrorCode = 0x0002_000e
	ErrSetFieldArgument       ErrorCode = 0x0002_000f
)

// Errors of type BAD_INSTRUCTION.
const (
	ErrInstructionUnknown      ErrorCode = 0x0003_0000
	ErrInstructionUnsupported  ErrorCode = 0x0003_0001
	ErrInstructionTable        ErrorCode = 0x0003_0002
	ErrInstructionExperimenter ErrorCode = 0x0003_0005
	ErrInstructionLength       ErrorCode = 0x0003_0007
)

// Errors of type BAD_MATCH.
const (
	ErrMatchType         ErrorCode = 0x0004_0000
	ErrMatchLength       ErrorCode = 0x0004_0001
	ErrMatchWildcards    ErrorCode = 0x0004_0005
	ErrMatchField        ErrorCode = 0x0004_0006
	ErrMatchValue        ErrorCode = 0x0004_0007
	ErrMatchMask         ErrorCode = 0x0004_0008
	ErrMatchPrerequisite ErrorCode = 0x0004_0009
	ErrMatchDuplicate    ErrorCode = 0x0004_000a
)

// Errors of type FLOW_MOD_FAILED.
const (
	ErrFlowUnknown ErrorCode = 0x0005_0000
	ErrTableFull   ErrorCode = 0x0005_0001
	ErrFlowTable   ErrorCode = 0x0005_0002
	ErrFlowOverlap ErrorCode = 0x0005_0003
	ErrFlowDenied  ErrorCode = 0x0005_0004
	ErrFlowTimeout ErrorCode = 0x0005_0005
	ErrFlowCommand ErrorCode = 0x0005_0006
	ErrFlowFlags   ErrorCode = 0x0005_0007
)

// Errors of type GROUP_MOD_FAILED.
const (
	ErrGroupExists   ErrorCode = 0x0006_0000
	ErrGroupInvalid  ErrorCode = 0x0006_0001
	ErrGroupWeight   ErrorCode = 0x0006_0002
	ErrOutOfGroups   ErrorCode = 0x0006_0003
	ErrOutOfBuckets  ErrorCode = 0x0006_0004
	ErrGroupChaining ErrorCode = 0x0006_0005
	ErrGroupLoop     ErrorCode = 0x0006_0007
	ErrGroupUnknown  ErrorCode = 0x0006_0008
	ErrGroupChained  ErrorCode = 0x0006_0009
	ErrGroupType     ErrorCode = 0x0006_000a
	ErrGroupCommand  ErrorCode = 0x0006_000b
	ErrGroupBucket   ErrorCode = 0x0006_000c
	ErrGroupWatch    ErrorCode = 0x0006_000d
)

// Errors of type PORT_MOD_FAILED.
const (
	ErrPortNumber    ErrorCode = 0x0007_0000
	ErrPortAddress   ErrorCode = 0x0007_0001
	ErrPortConfig    ErrorCode = 0x0007_0002
	ErrPortAdvertise ErrorCode = 0x0007_0003
	ErrPortDenied    ErrorCode = 0x0007_0004
)

// Errors of type TABLE_MOD_FAILED.
const (
	ErrTableModTable  ErrorCode = 0x0008_0000
	ErrTableModConfig ErrorCode = 0x0008_0001
)

// Errors of type QUEUE_OP_FAILED.
const (
	ErrQueuePort    ErrorCode = 0x0009_0000
	ErrQueueUnknown ErrorCode = 0x0009_0001
	ErrQueueDenied  ErrorCode = 0x0009_0002
)

// Errors of type SWITCH_CONFIG_FAILED.
const (
	ErrConfigFlags  ErrorCode = 0x000a_0000
	ErrConfigLength ErrorCode = 0x000a_0001
)

// Errors of type ROLE_REQUEST_FAILED.
const (
	ErrRoleStale   ErrorCode = 0x000b_0000
	ErrRoleUnknown ErrorCode = 0x000b_0002
)

// Errors of type METER_MOD_FAILED.
const (
	ErrMeterExists    ErrorCode = 0x000c_0001
	ErrMeterInvalid   ErrorCode = 0x000c_0002
	ErrMeterUnknown   ErrorCode = 0x000c_0003
	ErrMeterCommand   ErrorCode = 0x000c_0004
	ErrMeterFlags     ErrorCode = 0x000c_0005
	ErrMeterRate      ErrorCode = 0x000c_0006
	ErrMeterBurst     ErrorCode = 0x000c_0007
	ErrMeterBand      ErrorCode = 0x000c_0008
	ErrMeterBandValue ErrorCode = 0x000c_0009
	ErrOutOfMeters    ErrorCode = 0x000c_000a
	ErrOutOfBands     ErrorCode = 0x000c_000b
)

// Errors of type TABLE_FEATURES_FAILED.
const (
	ErrTableFeaturesLength ErrorCode = 0x000d_0003
	ErrTableFeaturesDenied ErrorCode = 0x000d_0005
)

// Errors of the ONF bundle extension.
const (
	ErrBundleID                 ErrorCode = 0xffff_08fe
	ErrBundleExists             ErrorCode = 0xffff_08ff
	ErrBundleClosed             ErrorCode = 0xffff_0900
	ErrOutOfBundles             ErrorCode = 0xffff_0901
	ErrBundleType               ErrorCode = 0xffff_0902
	ErrBundleFlags              ErrorCode = 0xffff_0903
	ErrBundleMessageLength      ErrorCode = 0xffff_0904
	ErrBundleMessageXID         ErrorCode = 0xffff_0905
	ErrBundleMessageUnsupported ErrorCode = 0xffff_0906
	ErrBundleTooLarge           ErrorCode = 0xffff_0908
	ErrBundleFailed             ErrorCode = 0xffff_0909
)

// errorNames holds the specification's names, by the first code of each type.
var errorNames = map[ErrorCode]struct {
	typ   string
	codes []string
}{
	0x0000_0000: {"HELLO_FAILED", []string{
		"INCOMPATIBLE", "EPERM",
	}},
	0x0001_0000: {"BAD_REQUEST", []string{
		"BAD_VERSION", "BAD_TYPE", "BAD_MULTIPART", "BAD_EXPERIMENTER", "BAD_EXP_TYPE", "EPERM", "BAD_LEN",
		"BUFFER_EMPTY", "BUFFER_UNKNOWN", "BAD_TABLE_ID", "IS_SLAVE", "BAD_PORT", "BAD_PACKET",
		"MULTIPART_BUFFER_OVERFLOW",
	}},
	0x0002_0000: {"BAD_ACTION", []string{
		"BAD_TYPE", "BAD_LEN", "BAD_EXPERIMENTER", "BAD_EXP_TYPE", "BAD_OUT_PORT", "BAD_ARGUMENT", "EPERM",
		"TOO_MANY", "BAD_QUEUE", "BAD_OUT_GROUP", "MATCH_INCONSISTENT", "UNSUPPORTED_ORDER", "BAD_TAG",
		"BAD_SET_TYPE", "BAD_SET_LEN", "BAD_SET_ARGUMENT",
	}},
	0x0003_0000: {"BAD_INSTRUCTION", []string{
		"UNKNOWN_INST", "UNSUP_INST", "BAD_TABLE_ID", "UNSUP_METADATA", "UNSUP_METADATA_MASK",
		"BAD_EXPERIMENTER", "BAD_EXP_TYPE", "BAD_LEN", "EPERM",
	}},
	0x0004_0000: {"BAD_MATCH", []string{
		"BAD_TYPE", "BAD_LEN", "BAD_TAG", "BAD_DL_ADDR_MASK", "BAD_NW_ADDR_MASK", "BAD_WILDCARDS",
		"BAD_FIELD", "BAD_VALUE", "BAD_MASK", "BAD_PREREQ", "DUP_FIELD", "EPERM",
	}},
	0x0005_0000: {"FLOW_MOD_FAILED", []string{
		"UNKNOWN", "TABLE_FULL", "BAD_TABLE_ID", "OVERLAP", "EPERM", "BAD_TIMEOUT", "BAD_COMMAND",
		"BAD_FLAGS",
	}},
	0x0006_0000: {"GROUP_MOD_FAILED", []string{
		"GROUP_EXISTS", "INVALID_GROUP", "WEIGHT_UNSUPPORTED", "OUT_OF_GROUPS", "OUT_OF_BUCKETS",
		"CHAINING_UNSUPPORTED", "WATCH_UNSUPPORTED", "LOOP", "UNKNOWN_GROUP", "CHAINED_GROUP", "BAD_TYPE",
		"BAD_COMMAND", "BAD_BUCKET", "BAD_WATCH", "EPERM",
	}},
	0x0007_0000: {"PORT_MOD_FAILED", []string{
		"BAD_PORT", "BAD_HW_ADDR", "BAD_CONFIG", "BAD_ADVERTISE", "EPERM",
	}},
	0x0008_0000: {"TABLE_MOD_FAILED", []string{
		"BAD_TABLE", "BAD_CONFIG", "EPERM",
	}},
	0x0009_0000: {"QUEUE_OP_FAILED", []string{
		"BAD_PORT", "BAD_QUEUE", "EPERM",
	}},
	0x000a_0000: {"SWITCH_CONFIG_FAILED", []string{
		"BAD_FLAGS", "BAD_LEN", "EPERM",
	}},
	0x000b_0000: {"ROLE_REQUEST_FAILED", []string{
		"STALE", "UNSUP", "BAD_ROLE",
	}},
	0x000c_0000: {"METER_MOD_FAILED", []string{
		"UNKNOWN", "METER_EXISTS", "INVALID_METER", "UNKNOWN_METER", "BAD_COMMAND", "BAD_FLAGS", "BAD_RATE",
		"BAD_BURST", "BAD_BAND", "BAD_BAND_VALUE", "OUT_OF_METERS", "OUT_OF_BANDS",
	}},
	0x000d_0000: {"TABLE_FEATURES_FAILED", []string{
		"BAD_TABLE", "BAD_METADATA", "BAD_TYPE", "BAD_LEN", "BAD_ARGUMENT", "EPERM",
	}},
	ErrBundleID - 2: {"BUNDLE_FAILED", []string{
		"UNKNOWN", "EPERM", "BAD_ID", "BUNDLE_EXIST", "BUNDLE_CLOSED", "OUT_OF_BUNDLES", "BAD_TYPE",
		"BAD_FLAGS", "MSG_BAD_LEN", "MSG_BAD_XID", "MSG_UNSUP", "MSG_CONFLICT", "MSG_TOO_MANY",
		"MSG_FAILED", "TIMEOUT", "BUNDLE_IN_PROGRESS",
	}},
}
