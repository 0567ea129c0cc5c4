package traffic

import (
	"fmt"
	"math/rand/v2"
	"os"
	"time"
)

// The film is small and grainy, so that an encoder can spend up to about 20 Mbit/s on it with little CPU.
const (
	filmWidth, filmHeight = 480, 270
	filmRate              = 30
	filmFrameTime         = time.Second / filmRate
	filmFrames            = 2 * filmRate
	filmGrain             = 32 // levels of 256
)

// writeFilm writes a loop of drifting stripes as YUV4MPEG2.
func writeFilm(path string) error {
	const stripe = 2 * filmFrames // pixels, so that the loop has no jump
	random := rand.New(rand.NewPCG(1, 1))
	film := fmt.Appendf(nil, "YUV4MPEG2 W%d H%d F%d:1 Ip A1:1 C420jpeg\n", filmWidth, filmHeight, filmRate)
	for frame := range filmFrames {
		film = append(film, "FRAME\n"...)
		for i := range filmWidth * filmHeight {
			phase := (i%filmWidth + i/filmWidth + 2*frame) % stripe
			film = append(film, byte(64+2*min(phase, stripe-phase)+random.IntN(filmGrain)))
		}
		for range filmWidth * filmHeight / 2 {
			film = append(film, byte(128-filmGrain/2+random.IntN(filmGrain)))
		}
	}
	return os.WriteFile(path, film, 0o600)
}
