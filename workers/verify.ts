export { runVerifyTask as default } from '../src/tools/verify-task.js'
