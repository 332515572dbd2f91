#include "textflag.h"
#include "go_asm.h"

// func prefetch(base unsafe.Pointer, size uintptr, ids []uint32)
TEXT ·prefetch(SB), NOSPLIT, $0-40
	MOVQ  base+0(FP), AX
	MOVQ  size+8(FP), BX
	MOVQ  ids_base+16(FP), SI
	MOVQ  ids_len+24(FP), CX
	TESTQ CX, CX
	JZ    done

next:
	MOVL       (SI), DX
	IMULQ      BX, DX
	PREFETCHT0 (AX)(DX*1)
	ADDQ       $4, SI
	DECQ       CX
	JNZ        next

done:
	RET

// TERMS replaces the two words in X by their hash terms.
#define TERMS(X, SEED) \
	PADDQ   SEED, X;      \
	PSHUFD  $0xb1, X, X3; \
	PMULULQ X3, X

// func hashAll(seed *[6]uint64, mask *keyMask, keys []FlowKey, x *index, hashes *[64]flowHash, homes *[64]uint32)
TEXT ·hashAll(SB), NOSPLIT, $0-64
	MOVQ       seed+0(FP), AX
	MOVOU      0(AX), X8
	MOVOU      16(AX), X9
	MOVOU      32(AX), X10
	MOVQ       mask+8(FP), AX
	MOVQ       keyMask_src(AX), X11
	PUNPCKLQDQ X11, X11
	MOVOU      keyMask_meta(AX), X12    // and ports
	MOVQ       keyMask_kind(AX), X13
	MOVQ       keys_base+16(FP), SI
	MOVQ       keys_len+24(FP), CX
	MOVQ       x+40(FP), AX
	MOVQ       index_first(AX), R8
	MOVQ       index_stride(AX), BX
	MOVL       index_buckets(AX), R9
	MOVQ       hashes+48(FP), R10
	MOVQ       homes+56(FP), R11
	MOVQ       $0x9e3779b97f4a7c15, R12
	XORQ       DI, DI
	JMP        test

next:
	MOVOU  FlowKey_Src(SI), X0
	MOVOU  FlowKey_Dst(SI), X1
	MOVOU  FlowKey_meta(SI), X2
	PAND   X11, X0
	PAND   X12, X2
	POR    X13, X2
	TERMS(X0, X8)
	TERMS(X1, X9)
	TERMS(X2, X10)
	PADDQ  X1, X0
	PADDQ  X2, X0
	PSHUFD $0x4e, X0, X1
	PADDQ  X1, X0
	MOVQ   X0, AX

	// finishHash, then home.
	MOVQ       AX, DX
	SHRQ       $32, DX
	XORQ       DX, AX
	IMULQ      R12, AX
	MOVQ       AX, (R10)(DI*8)
	SHRQ       $32, AX
	IMULQ      R9, AX
	SHRQ       $32, AX
	MOVL       AX, (R11)(DI*4)
	IMULQ      BX, AX
	PREFETCHT0 (R8)(AX*1)
	ADDQ       $FlowKey__size, SI
	INCQ       DI

test:
	CMPQ DI, CX
	JLT  next
	RET
