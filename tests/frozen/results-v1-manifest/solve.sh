echo "$@" >> ../../../calls
awk "BEGIN { printf \"y = %.17g\\n\", $1 + $2 + $3 + $4 * $4 }"
