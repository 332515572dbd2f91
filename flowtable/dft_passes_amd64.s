//go:build !race

#include "textflag.h"
#include "go_asm.h"

// LOAD_MASK spreads a keyMask over X11 to X13. X12 takes meta and ports.
#define LOAD_MASK(MASK) \
	MOVQ       keyMask_src(MASK), X11;  \
	PUNPCKLQDQ X11, X11;                \
	MOVOU      keyMask_meta(MASK), X12; \
	MOVQ       keyMask_kind(MASK), X13

// NARROW loads a key into X0 to X2, under that mask.
#define NARROW(KEY) \
	MOVOU FlowKey_Src(KEY), X0;  \
	MOVOU FlowKey_Dst(KEY), X1;  \
	MOVOU FlowKey_meta(KEY), X2; \
	PAND  X11, X0;               \
	PAND  X12, X2;               \
	POR   X13, X2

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
	LOAD_MASK(AX)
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
	NARROW(SI)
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

// func guessAll(x *index, entries []Entry, hashes []flowHash, ids *[64]uint32) (unsure uint64)
TEXT ·guessAll(SB), NOSPLIT, $0-72
	MOVQ x+0(FP), AX
	MOVQ index_first(AX), R8
	MOVQ $const_passedMask, R9
	MOVQ entries_base+8(FP), R10
	MOVQ hashes_base+32(FP), SI
	MOVQ ids+56(FP), R11
	MOVQ $const_tagOnes, R12
	MOVQ $const_tagHighs, R13
	MOVL $(const_tagHeld+1), R15
	MOVQ $0, unsure+64(FP)
	XORQ DI, DI
	JMP  test

next:
	MOVL    (R11)(DI*4), BX
	SHLQ    $5, BX          // a denseBucket
	MOVBLZX 3(SI)(DI*8), AX // flowHash.tag
	CMPL    AX, R15
	CMOVLCS R15, AX
	IMULQ   R12, AX         // withTag
	MOVQ    (R8)(BX*1), CX
	XORQ    CX, AX
	MOVQ    AX, DX
	SUBQ    R12, DX
	NOTQ    AX
	ANDQ    R13, DX
	ANDQ    DX, AX
	JZ      absent
	TZCNTQ  AX, AX          // firstSlot; an older CPU reads this as BSF, with the same result
	SHRL    $3, AX
	ADDQ    R8, BX          // idAt
	LEAQ    (AX)(AX*2), AX
	MOVL    denseBucket_ids(BX)(AX*1), AX
	ANDL    $0xffffff, AX

	MOVL       AX, (R11)(DI*4)
	SHLQ       $6, AX            // an Entry
	PREFETCHT0 (R10)(AX*1)

advance:
	INCQ DI

test:
	CMPQ DI, hashes_len+40(FP)
	JLT  next
	RET

absent:
	MOVL  $0, (R11)(DI*4)
	TESTQ R9, CX
	JZ    advance
	MOVQ  unsure+64(FP), AX
	BTSQ  DI, AX
	MOVQ  AX, unsure+64(FP)
	JMP   advance

// func checkAll(entries []Entry, mask *keyMask, keys []FlowKey, ids *[64]uint32, found []*Entry) (wrong uint64)
// Entries are outside the heap and replace nil, so the collector needs no write barrier.
TEXT ·checkAll(SB), NOSPLIT, $0-96
	MOVQ entries_base+0(FP), R8
	MOVQ mask+24(FP), AX
	LOAD_MASK(AX)
	MOVQ keys_base+32(FP), SI
	MOVQ keys_len+40(FP), CX
	MOVQ ids+56(FP), R9
	MOVQ found_base+64(FP), R10
	PXOR X8, X8
	XORQ BX, BX
	XORQ DI, DI
	JMP  test

next:
	MOVL       (R9)(DI*4), AX
	SHLQ       $6, AX
	JZ         advance
	CMPQ       (R10)(DI*8), $0
	JNE        advance
	ADDQ       R8, AX
	MOVQ       AX, (R10)(DI*8)
	NARROW(SI)
	MOVQ       Entry_meta(AX), X3
	MOVSS      Entry_ports(AX), X4
	PUNPCKLQDQ X4, X3
	PXOR       Entry_src(AX), X0
	PXOR       Entry_dst(AX), X1
	PXOR       X3, X2
	POR        X1, X0
	POR        X2, X0
	PCMPEQB    X8, X0
	PMOVMSKB   X0, AX
	CMPL       AX, $0xffff
	JNE        differs

advance:
	ADDQ $FlowKey__size, SI
	INCQ DI

test:
	CMPQ DI, CX
	JLT  next
	MOVQ BX, wrong+88(FP)
	RET

differs:
	BTSQ DI, BX
	JMP  advance
