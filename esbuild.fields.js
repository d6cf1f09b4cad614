import fs from 'node:fs'
import ts from 'typescript'

/** The modules whose classes no caller ever holds, so that their fields need not stay private once they are compiled. */
const INTERNALS = new RegExp(
  '/\\.compiled/(actors|src/(common/codecs|engine|runtime/(fs|memory)|regions|storage|observe/recorder|replication))/|' +
    '/\\.compiled/src/common/[^/]*$|' +
    '/\\.compiled/src/api/(active-txn|consumer|context|lone-write|range-scan|retry|runner|store)\\.js$',
)

/**
 * A field that is declared without a value starts as undefined, and V8 then checks its type on every load, for good.
 * So this plugin drops the declarations of the fields that a constructor assigns. Private names cannot do without one,
 * and become ordinary names that end in their class's.
 */
export const steadyFields = {
  name: 'steady fields',
  setup: (plugin) =>
    plugin.onLoad({ filter: /\.js$/ }, ({ path }) =>
      INTERNALS.test(path.replaceAll('\\', '/')) ? { contents: rewrite(fs.readFileSync(path, 'utf8')) } : undefined,
    ),
}

function rewrite(source) {
  const edits = []
  const visit = (node, owner) => {
    if (ts.isPropertyDeclaration(node) && !node.initializer && isAssigned(owner, node.name.text)) {
      edits.push([node, ''])
    } else if (ts.isPrivateIdentifier(node)) {
      edits.push([node, `${node.text.slice(1)}$${owner.name.text}`])
    } else {
      ts.forEachChild(node, (child) => visit(child, ts.isClassLike(node) ? node : owner))
    }
  }
  visit(ts.createSourceFile('module.js', source, ts.ScriptTarget.Latest, true))
  return edits.reduceRight((text, [node, edit]) => text.slice(0, node.getStart()) + edit + text.slice(node.end), source)
}

function isAssigned({ members }, field) {
  const statements = members.find(ts.isConstructorDeclaration)?.body.statements ?? []
  return statements.some((statement) => statement.getText().startsWith(`this.${field} = `))
}
