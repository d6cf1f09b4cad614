import fs from 'node:fs'

export const filesOf = (directory, prefix) => fs.readdirSync(directory).filter((name) => name.startsWith(prefix))

/** `change` alters the file's bytes in place. */
export function changeFile(file, change) {
  const bytes = fs.readFileSync(file)
  change(bytes)
  fs.writeFileSync(file, bytes)
}

export const flipBits = (file, offset, bits = 1) => changeFile(file, (bytes) => (bytes[offset] ^= bits))
