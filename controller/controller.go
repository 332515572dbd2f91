// Package controller routes an MPLS network of OpenFlow 1.3 switches as "MPLS-based reduction of flow table entries
// in SDN switches supporting multipath transmission" (Duliński, Rzym, Chołda) describes.
package controller
