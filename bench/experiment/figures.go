package experiment

import "pepswitch/controller"

// The names of the figures, in JSON and CSV.
const (
	offeredMbps       = "offered_mbps"
	throughputMbps    = "throughput_mbps"
	carriedPercent    = "carried_percent"
	boundPercent      = "cut_bound_percent"
	cutOfferedPercent = "cut_offered_percent"
	cutBusyPercent    = "cut_busy_percent"
	cutCarriedPercent = "cut_carried_percent"
	sentGB            = "sent_gb"
	receivedGB        = "received_gb"
	dropPercent       = "drop_percent"
	edgeFlows         = "pe_flow_entries"
	coreFlows         = "p_flow_entries"
	meanLabels        = "p_labels_mean"
	peakLabels        = "p_labels_peak"
	maxFRIPercent     = "max_fri_percent"
	paperMessages     = "paper_messages_per_second"
	allMessages       = "all_messages_per_second"
	packetIns         = "packet_ins_per_second"
	medianCompletion  = "completion_median_ms"
	tailCompletion    = "completion_p99_ms"
	unfinishedPercent = "unfinished_percent"
	dataPackets       = "data_packets"
	reorderedPackets  = "reordered_packets"
	cpuPercent        = "cpu_percent"
	strayLossPercent  = "stray_loss_percent"
	lateMilliseconds  = "late_start_p99_ms"

	rxGainPercent       = "rx_gain_percent"
	ecmpGainPercent     = "gain_over_ecmp_percent"
	cfriPercent         = "cfri_percent"
	messageReduction    = "message_reduction_percent"
	allMessageReduction = "all_message_reduction_percent"
)

// figure is a row of the table.
type figure struct {
	name, title string
	decimals    int
	// scales says that the table divides the figure by the scale, to stand beside the paper's.
	scales bool
	// paper and legacy are the paper's values for its mechanism, at thresholds 0.4 and 0.9, and for its baseline.
	paper, legacy string
}

var figures = []figure{
	{offeredMbps, "Offered, Mbit/s", 0, true, "1333", "1333"},
	{throughputMbps, "Throughput, Mbit/s", 0, true, "1319.8", "995.3"},
	{carriedPercent, "Carried, % of offered", 1, false, "", ""},
	{boundPercent, "Fits the tightest cut, % of offered", 1, false, "", ""},
	{cutOfferedPercent, "Payload offered to it, % of its capacity", 1, false, "", ""},
	{cutBusyPercent, "Frames that it passed, % of its capacity", 1, false, "", ""},
	{cutCarriedPercent, "Payload delivered over it, % of its capacity", 1, false, "", ""},
	{sentGB, "Sent, GB", 2, true, "15.3", ""},
	{receivedGB, "Received, GB", 2, true, "14.5", ""},
	{dropPercent, "Dropped packets, %", 1, false, "5.4", ""},
	{edgeFlows, "Flow entries, all PEs", 0, false, "13133.6", ""},
	{coreFlows, "Flow entries on a P node", 0, false, "0", ""},
	{meanLabels, "Labels on a P node, mean", 1, false, "81.5", ""},
	{peakLabels, "Labels on a P node, peak", 0, false, "93.0", ""},
	{maxFRIPercent, "Fewer entries than the edge (maxFRI), %", 2, false, "99.54", ""},
	{paperMessages, "Messages/s, the paper's count", 0, false, "<=117", "8476.7"},
	{allMessages, "Messages/s, all", 0, false, "", ""},
	{packetIns, "PACKET_INs/s from clients", 0, false, "0", "4238.4"},
	{medianCompletion, "Flow completion, median, ms", 0, false, "", ""},
	{tailCompletion, "Flow completion, 99th, ms", 0, false, "", ""},
	{unfinishedPercent, "Unfinished flows, %", 1, false, "", ""},
	{dataPackets, "Data packets", 0, false, "", ""},
	{reorderedPackets, "Reordered packets", 0, false, "", ""},
	{cpuPercent, "CPUs busy, %", 0, false, "", ""},
	{strayLossPercent, "Lost outside queues, %", 2, false, "", ""},
	{lateMilliseconds, "Late start, 99th, ms", 1, false, "", ""},
}

// comparison sets a figure of our mode against one of a baseline, seed by seed.
type comparison struct {
	figure
	baseline     controller.Mode
	ours, theirs string
	formula      func(ours, theirs float64) float64
}

var comparisons = []comparison{
	{figure{rxGainPercent, "More carried than reactive, %", 1, false, "32.6", ""}, controller.Reactive, throughputMbps, throughputMbps, gain},
	{figure{ecmpGainPercent, "More carried than ecmp, %", 1, false, "", ""}, controller.ECMP, throughputMbps, throughputMbps, gain},
	{figure{cfriPercent, "Fewer core entries than reactive (CFRI), %", 2, false, "95.78", ""}, controller.Reactive, meanLabels, coreFlows, reduction},
	{figure{messageReduction, "Fewer messages, the paper's count, %", 2, false, "98", ""}, controller.Reactive, paperMessages, paperMessages, reduction},
	{figure{allMessageReduction, "Fewer messages, all, %", 2, false, "", ""}, controller.Reactive, allMessages, allMessages, reduction},
}

// headline names the figures of our mode that Result.Summary has.
var headline = []string{
	carriedPercent, maxFRIPercent, rxGainPercent, ecmpGainPercent, cfriPercent, messageReduction, allMessageReduction,
}

// details are the figures of the second table, which explain those of the first.
var details = []string{
	boundPercent, cutOfferedPercent, cutBusyPercent, cutCarriedPercent, sentGB, receivedGB, peakLabels, allMessages,
	tailCompletion, dataPackets, cpuPercent, strayLossPercent, lateMilliseconds,
}

// allFigures lists the comparisons first.
func allFigures() []figure {
	var all []figure
	for _, comparison := range comparisons {
		all = append(all, comparison.figure)
	}
	return append(all, figures...)
}
