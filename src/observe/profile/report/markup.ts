/** Text that is already HTML. Anything else that is put into a template is escaped. */
export class Markup {
  constructor(readonly source: string) {}
}

export type Content = Markup | string | number | false | undefined | readonly Content[]

function render(content: Content): string {
  if (content instanceof Markup) return content.source
  if (content === false || content === undefined) return ''
  if (typeof content === 'object') return content.map(render).join('')
  return String(content).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`)
}

export function markup(parts: TemplateStringsArray, ...contents: Content[]): Markup {
  return new Markup(parts.reduce((source, part, index) => source + render(contents[index - 1]) + part))
}

/** A CSS percentage. */
export const share = (part: number, whole: number): string => `${whole > 0 ? +((part / whole) * 100).toFixed(4) : 0}%`

export const section = (id: string, title: string, note: Content, body: Content): Markup =>
  markup`<section id="${id}"><h2>${title}</h2><p class="note">${note}</p>${body}</section>`

export const legend = (entries: Array<[colour: string, label: string]>): Markup =>
  markup`<div class="legend">${entries.map(([colour, label]) => markup`<span><i class="${colour}"></i>${label}</span>`)}</div>`

export const nothing = (text: string): Markup => markup`<p class="card empty">${text}</p>`
