/** As in package.json. It is compiled in, since the package may be replaced on disk under a running process. */
export const VERSION = '0.2.0'
