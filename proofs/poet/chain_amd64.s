//go:build !purego

#include "textflag.h"

// A digest's words are the next message's words, so the chain never leaves the
// registers and needs no byte swaps. Its pace is the latency of the 32
// dependent SHA256RNDS2 instructions; the message schedule hides behind them.

#define ABEF X1
#define CDGH X2
#define W0 X3
#define W1 X4
#define W2 X5
#define W3 X6
#define SCRATCH X7
#define INITIAL_ABEF X8
#define INITIAL_CDGH X9
#define PADDING_LOW X10
#define PADDING_HIGH X11

// Four rounds on the words w, with the round constants at offset.
#define ROUNDS(w, offset) \
	MOVOU offset(AX), X0; \
	PADDL w, X0; \
	SHA256RNDS2 X0, ABEF, CDGH; \
	PSHUFD $0x0e, X0, X0; \
	SHA256RNDS2 X0, CDGH, ABEF

// Replaces the oldest four of sixteen schedule words with the next four.
#define EXPAND(oldest, older, newer, newest) \
	SHA256MSG1 older, oldest; \
	MOVO newest, SCRATCH; \
	PALIGNR $4, newer, SCRATCH; \
	PADDL SCRATCH, oldest; \
	SHA256MSG2 newest, oldest

// func chainSHANI(words *[8]uint32, steps uint32, table *constants)
TEXT ·chainSHANI(SB), NOSPLIT, $0-24
	MOVQ words+0(FP), DI
	MOVL steps+8(FP), CX
	MOVQ table+16(FP), AX
	MOVOU 256(AX), INITIAL_ABEF
	MOVOU 272(AX), INITIAL_CDGH
	MOVOU 288(AX), PADDING_LOW
	MOVOU 304(AX), PADDING_HIGH
	MOVOU (DI), W0
	MOVOU 16(DI), W1

step:
	MOVO INITIAL_ABEF, ABEF
	MOVO INITIAL_CDGH, CDGH
	MOVO PADDING_LOW, W2
	MOVO PADDING_HIGH, W3

	ROUNDS(W0, 0)
	ROUNDS(W1, 16)
	ROUNDS(W2, 32)
	ROUNDS(W3, 48)
	EXPAND(W0, W1, W2, W3)
	ROUNDS(W0, 64)
	EXPAND(W1, W2, W3, W0)
	ROUNDS(W1, 80)
	EXPAND(W2, W3, W0, W1)
	ROUNDS(W2, 96)
	EXPAND(W3, W0, W1, W2)
	ROUNDS(W3, 112)
	EXPAND(W0, W1, W2, W3)
	ROUNDS(W0, 128)
	EXPAND(W1, W2, W3, W0)
	ROUNDS(W1, 144)
	EXPAND(W2, W3, W0, W1)
	ROUNDS(W2, 160)
	EXPAND(W3, W0, W1, W2)
	ROUNDS(W3, 176)
	EXPAND(W0, W1, W2, W3)
	ROUNDS(W0, 192)
	EXPAND(W1, W2, W3, W0)
	ROUNDS(W1, 208)
	EXPAND(W2, W3, W0, W1)
	ROUNDS(W2, 224)
	EXPAND(W3, W0, W1, W2)
	ROUNDS(W3, 240)

	PADDL INITIAL_ABEF, ABEF
	PADDL INITIAL_CDGH, CDGH
	MOVO ABEF, W0
	MOVO ABEF, W1
	SHUFPS $0xbb, CDGH, W0 // A B C D
	SHUFPS $0x11, CDGH, W1 // E F G H
	DECL CX
	JNZ step

	MOVOU W0, (DI)
	MOVOU W1, 16(DI)
	RET
