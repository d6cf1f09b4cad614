import { serveDoomedRound } from '../src/tooling/stress/doomed-round.js'

void serveDoomedRound()
