import { serveDoomedRound } from '../src/tooling/stress/doomed-round.js'

await serveDoomedRound()
