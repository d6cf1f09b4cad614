import { serveDoomedRound } from '../src/stress/doomed-round.js'

await serveDoomedRound()
