import { InvalidArgumentError } from 'commander'

export function wholeNumber(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw new InvalidArgumentError('It must be a whole number.')
  return Number(text)
}

/** Parses an option's decimal value. `Number` alone would take an empty string for 0. */
export function decimal(text: string): number {
  if (!/^(\d+\.?\d*|\.\d+)(e\d+)?$/i.test(text)) throw new InvalidArgumentError('It must be a number, 0 or more.')
  return Number(text)
}

export const decimalBetween =
  (min: number, max: number) =>
  (text: string): number => {
    const value = decimal(text)
    if (value < min || value > max) throw new InvalidArgumentError(`It must be from ${min} to ${max}.`)
    return value
  }

/** For an option that may be repeated. */
export const collect = (text: string, earlier: string[] = []): string[] => [...earlier, text]
