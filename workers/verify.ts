export { runVerifyTask as default } from '../src/tooling/operations/verify-task.js'
