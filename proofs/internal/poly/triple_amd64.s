//go:build !purego

#include "textflag.h"

// LIMB multiplies the limb in Z22 with the row in Z20 and Z21.
#define LIMB(low0, low1, high0, high1) \
	VPMADD52LUQ Z20, Z22, low0  \
	VPMADD52LUQ Z21, Z22, low1  \
	VPMADD52HUQ Z20, Z22, high0 \
	VPMADD52HUQ Z21, Z22, high1

#define CLEAR(a, b, c, d) \
	VPXORQ a, a, a \
	VPXORQ b, b, b \
	VPXORQ c, c, c \
	VPXORQ d, d, d

#define STORE(a, b, c, d) \
	VMOVDQU64 a, (DI)    \
	VMOVDQU64 b, 64(DI)  \
	VMOVDQU64 c, 128(DI) \
	VMOVDQU64 d, 192(DI) \
	ADDQ      $256, DI

// func accumulate(sums *[5][2]row, sectors *byte, rows *row, count int)
TEXT ·accumulate(SB), NOSPLIT, $0-32
	MOVQ sums+0(FP), DI
	MOVQ sectors+8(FP), SI
	MOVQ rows+16(FP), DX
	MOVQ count+24(FP), CX
	CLEAR(Z0, Z1, Z2, Z3)
	CLEAR(Z4, Z5, Z6, Z7)
	CLEAR(Z8, Z9, Z10, Z11)
	CLEAR(Z12, Z13, Z14, Z15)
	CLEAR(Z16, Z17, Z18, Z19)

sector:
	VMOVDQU64 (DX), Z20
	VMOVDQU64 64(DX), Z21

	// The limbs start at bits 0, 52, 104, 156 and 208. No load goes past byte 30.
	VPBROADCASTQ 0(SI), Z22
	LIMB(Z0, Z1, Z2, Z3)
	VPBROADCASTQ 6(SI), Z22
	VPSRLQ       $4, Z22, Z22
	LIMB(Z4, Z5, Z6, Z7)
	VPBROADCASTQ 13(SI), Z22
	LIMB(Z8, Z9, Z10, Z11)
	VPBROADCASTQ 19(SI), Z22
	VPSRLQ       $4, Z22, Z22
	LIMB(Z12, Z13, Z14, Z15)
	VPBROADCASTQ 23(SI), Z22
	VPSRLQ       $24, Z22, Z22
	LIMB(Z16, Z17, Z18, Z19)

	ADDQ $31, SI
	ADDQ $128, DX
	DECQ CX
	JNZ  sector

	STORE(Z0, Z1, Z2, Z3)
	STORE(Z4, Z5, Z6, Z7)
	STORE(Z8, Z9, Z10, Z11)
	STORE(Z12, Z13, Z14, Z15)
	STORE(Z16, Z17, Z18, Z19)
	VZEROUPPER
	RET
