// `./dev lint` installs these two modules in its build folder, and names that in NODE_PATH.
const js = require('@eslint/js');
const globals = require('globals');

const page = ['server/frontend/http/page/**'];

module.exports = [
  js.configs.recommended,
  { files: page, languageOptions: { globals: globals.browser } },
  { ignores: page, languageOptions: { globals: globals.node } },
];
