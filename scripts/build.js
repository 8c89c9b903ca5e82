// Compiles the package. `require` loads the same ES modules as `import`, so that there is one copy
// of each class; only the declarations are repeated, for projects that compile to CommonJS.
import { spawnSync } from "node:child_process";
import { chmodSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";

function compile(...options) {
  const tsc = createRequire(import.meta.url).resolve("typescript/bin/tsc");
  const command = [tsc, "--project", "tsconfig.build.json", ...options];
  const { status } = spawnSync(process.execPath, command, { stdio: "inherit" });
  if (status !== 0) process.exit(status ?? 1);
}

rmSync("dist", { recursive: true, force: true });
compile();
compile("--emitDeclarationOnly", "--noCheck", "--outDir", "dist/cjs");
writeFileSync("dist/cjs/package.json", '{ "type": "commonjs" }\n');
writeFileSync("dist/cjs/index.js", 'module.exports = require("../index.js");\n');
chmodSync("dist/cli/main.js", 0o755);
