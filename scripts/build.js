// Compiles the package twice: as ES modules, and as CommonJS for hosts that cannot require those.
// Where Node or a bundler can, the conditions in package.json give `require` the ES modules too,
// so that a program has one copy of each class.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";

async function compile(project) {
  const tsc = createRequire(import.meta.url).resolve("typescript/bin/tsc");
  const child = spawn(process.execPath, [tsc, "--project", project], { stdio: "inherit" });
  const [status] = await once(child, "exit");
  if (status !== 0) process.exit(status ?? 1);
}

rmSync("dist", { recursive: true, force: true });
await Promise.all(["tsconfig.build.json", "tsconfig.cjs.json"].map(compile));
writeFileSync("dist/cjs/package.json", '{ "type": "commonjs" }\n');
chmodSync("dist/cli/main.js", 0o755);
