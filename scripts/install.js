// Installs a folder's dependencies from its lock file, where any is missing.
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";

const folder = process.argv[2] ?? ".";
const { dependencies, devDependencies } = JSON.parse(readFileSync(join(folder, "package.json")));
const names = Object.keys({ ...dependencies, ...devDependencies });

if (!names.every((name) => existsSync(join(folder, "node_modules", name, "package.json")))) {
  console.error(
    "Installing dependencies. Where SQLite has to be compiled, this takes two minutes.",
  );
  const { status } = spawnSync("npm ci --include=dev", {
    cwd: folder,
    stdio: "inherit",
    shell: true,
  });
  process.exitCode = status ?? 1;
}
