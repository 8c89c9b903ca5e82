import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { folder, root } from "./harness.js";

export const manifest = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));

/** A project outside the checkout that has the package, its dependencies, Node's types and `peers`. */
export function project(files, peers = []) {
  const place = folder();
  for (const name of ["package.json", ...manifest.files]) {
    cpSync(join(root, name), join(place, "node_modules/modelwatch", name), { recursive: true });
  }
  for (const name of [...Object.keys(manifest.dependencies), "@types/node", ...peers]) {
    mkdirSync(dirname(join(place, "node_modules", name)), { recursive: true });
    symlinkSync(join(root, "node_modules", name), join(place, "node_modules", name), "junction");
  }
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(place, name)), { recursive: true });
    writeFileSync(join(place, name), text);
  }
  return { cwd: place };
}

export const TSC = [
  join(root, "node_modules/typescript/bin/tsc"),
  ..."--strict --declaration --target es2022 --types node --skipDefaultLibCheck".split(" "),
];
