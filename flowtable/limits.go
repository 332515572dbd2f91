package flowtable

// Table numbers.
const (
	NumTables = 32  // tables 0 to 31 are the CFT
	DFTTable  = 200 // the number under which a controller sees the DFT
	AllTables = 255 // in a Filter
)

// Limits. Whatever would pass one is refused, and changes nothing.
const (
	MaxRules   = 1_000_000 // in all tables of a CFT together
	MaxMasks   = 20_000    // different masks in one table; destination prefixes of any length count as one
	MaxActions = 1024      // in a rule, a bucket or a packet-out

	MaxGroups      = 100_000
	MaxBuckets     = 1024   // in a group
	MaxGroupDepth  = 8      // groups in one chain
	MaxGroupFanOut = 4096   // buckets that one packet can run through by way of one group
	MaxGroupProbes = 65_536 // buckets, its own and those below, on which a select or failover group's choice depends

	MaxMeters = 100_000
	MaxBands  = 16 // in a meter
)
