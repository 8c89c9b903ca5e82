import { join } from "node:path";
import ts from "typescript";
import { root } from "./harness.js";

/** Checks modules, given as text, against the built declarations, as a strict project would. */
export function compile(sources, overrides = {}) {
  const pathOf = (name) => join(root, "test", `${name}.virtual.ts`);
  const texts = new Map(Object.entries(sources).map(([name, text]) => [pathOf(name), text]));
  const options = {
    strict: true,
    target: ts.ScriptTarget.ES2022,
    module: ts.ModuleKind.NodeNext,
    types: ["node"],
    skipLibCheck: true,
    ...overrides,
  };
  const host = ts.createCompilerHost(options);
  host.readFile = (path) => texts.get(path) ?? ts.sys.readFile(path);
  const program = ts.createProgram([...texts.keys()], options, host);
  const checker = program.getTypeChecker();
  const sourceOf = (name) => program.getSourceFile(pathOf(name));

  return {
    errors: (name) =>
      [
        ...program.getSyntacticDiagnostics(sourceOf(name)),
        ...program.getSemanticDiagnostics(sourceOf(name)),
      ].map(
        ({ messageText, file, start }) =>
          `line ${file.getLineAndCharacterOfPosition(start).line + 1}: ${ts.flattenDiagnosticMessageText(messageText, "\n")}`,
      ),
    typeOf(name, variable) {
      const symbol = checker.resolveName(variable, sourceOf(name), ts.SymbolFlags.Variable, false);
      return checker.typeToString(
        checker.getTypeOfSymbol(symbol),
        undefined,
        ts.TypeFormatFlags.NoTruncation,
      );
    },
    undocumented() {
      const index = checker.getSymbolAtLocation(
        program.getSourceFile(join(root, "dist/index.d.ts")),
      );
      return checker
        .getExportsOfModule(index)
        .filter(
          (symbol) => !checker.getAliasedSymbol(symbol).getDocumentationComment(checker).length,
        )
        .map((symbol) => symbol.name);
    },
  };
}
